// The report of an application's newest trained version, and putting that to work.

import { go, path, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import { catalog, loadCatalog } from "../core/catalog.js";
import { button, confirmSaved, toast } from "../core/controls.js";
import { badge, cardWith, fill, link } from "../core/dom.js";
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
    if (!hasRule(application, line.source))
      return go(
        to("rule", null, { source: line.source.source_id, type: "inspection", application: id }),
      );
    toast(`Version ${version} is at work`);
    await showResult(place, id, name, line);
  };
  const isAtWork =
    model.live === version &&
    application.model_id === name &&
    application.active &&
    (line
      ? application.input_subjects.includes(line.input) && hasRule(application, line.source)
      : application.input_subjects.length > 0);
  const comparison = to("model", name, { version, against: model.live, application: id });
  const actions = [
    model.live !== version && link(comparison, `Compare with version ${model.live}`, "button"),
    isAtWork ? badge("At work", "good") : button("Put it to work", putToWork, "primary"),
  ];
  const threshold = isVerdict ? report.threshold : application.threshold;
  fill(
    place,
    cardWith(`3. The result: version ${version}`, actions, reportView(report, { threshold, use })),
  );
}

/** @param {Application} application @param {Source} source */
function hasRule({ output_subjects }, { subject_uid }) {
  const subjectsOf = (/** @type {Rule} */ rule) =>
    rule.require?.map((it) => it.subject_uid) ?? rule.subjects ?? [];
  const rules = catalog.rules.filter((rule) => rule.input_subject === subject_uid);
  return rules.flatMap(subjectsOf).some((uid) => output_subjects.includes(uid));
}
