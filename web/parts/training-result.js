// The report of an application's newest trained version, and putting that to work.

import { go, path, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import { catalog, loadCatalog } from "../core/catalog.js";
import { button, confirmSaved, toast } from "../core/controls.js";
import { badge, cardWith, fill, link } from "../core/dom.js";
import { isAtWork } from "./learnt.js";
import { reportView } from "./report.js";
import { addThreshold } from "./scoring.js";

/**
 * @param {HTMLElement} place @param {string} id @param {string} name @param {Line | undefined} line
 */
export async function showResult(place, id, name, line) {
  await loadCatalog(false);
  const application = catalog.applications.find((it) => it.application_id === id);
  const model = catalog.models.find((it) => it.name === name);
  const version = model?.versions.findLast((it) => it.manifest.backbone)?.version;
  if (!application || !model || !version) return fill(place);
  /** @type {ModelReport} */
  const report = await get(path`/1/models/${name}/versions/${version}/report`);
  const isVerdict = report.task === "good_or_bad";

  /** @param {number} threshold */
  async function use(threshold) {
    if (isVerdict) await addThreshold(name, version ?? "", threshold);
    else confirmSaved(await post(path`/1/applications/${id}`, { threshold }));
    await showResult(place, id, name, line);
  }
  const putToWork = async () => {
    if (!line) throw new Error("Choose its camera first, at the top of this page.");
    if (model.live !== version) await post(path`/1/models/${name}/deploy`, { version });
    const settings = { model_id: name, output_subjects: application.output_subjects };
    await post(path`/1/applications/${id}`, {
      ...settings,
      active: true,
      add_input_subjects: [line.input],
    });
    await loadCatalog(false);
    if (!catalog.applications.some((it) => it.application_id === id && isAtWork(it, line))) {
      const fields = { source: line.source.source_id, type: "inspection", application: id };
      return go(to("rule", null, fields));
    }
    toast(`Version ${version} is at work`);
    await showResult(place, id, name, line);
  };
  const isLive = model.live === version && application.model_id === name;
  const comparison = to("model", name, { version, against: model.live, application: id });
  const actions = [
    model.live !== version && link(comparison, `Compare with version ${model.live}`, "button"),
    isLive && isAtWork(application, line)
      ? badge("At work", "good")
      : button("Put it to work", putToWork, "primary"),
  ];
  // The application's threshold would change the version that is at work, and not this one.
  const slider = isVerdict ? { use } : { threshold: application.threshold, ...(isLive && { use }) };
  fill(place, cardWith(`3. The result: version ${version}`, actions, reportView(report, slider)));
}
