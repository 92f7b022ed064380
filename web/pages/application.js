// Creating or changing one application, and how well it has done.

import { leaveFor, path, to } from "../core/address.js";
import { all, download, get, post, remove } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button, changes, confirmSaved, dangerButton, form } from "../core/controls.js";
import { card, div, empty, h, hint, link, table } from "../core/dom.js";
import { count, percent } from "../core/format.js";
import { ApplicationFields } from "../parts/application-fields.js";

/** @type {Record<string, string[]>} */
const EXPORTS = { box_detection: ["yolo", "coco"], classification: ["yolo"] };

/** @param {Visit} visit @returns {Promise<Page>} */
export async function application({ id, fields, isAdmin }) {
  /** @type {[string, string]} */
  const back = [to("applications"), "Applications"];
  const saved = catalog.applications.find((it) => it.application_id === id);
  if (id && !saved) {
    return {
      title: "Application",
      back,
      content: empty("There is no such application", "It may have been deleted."),
    };
  }
  const start = {
    model_id: fields.model,
    name: fields.model,
    input_subjects: fields.input ? [fields.input] : [],
  };
  const editor = new ApplicationFields(saved, start, await all("/1/models"));

  async function save() {
    const edited = await editor.values();
    const body = saved ? changes(saved, edited) : edited;
    if ("zones" in body) Object.assign(body, { zones_drawn_on: edited.zones_drawn_on });
    // A new threshold replaces those of single subjects, unless they come with it.
    if ("threshold" in body || "detection_thresholds" in body) {
      Object.assign(body, {
        threshold: edited.threshold,
        detection_thresholds: edited.detection_thresholds,
      });
    }
    confirmSaved(await post(saved ? path`/1/applications/${id}` : "/1/applications", body));
    leaveFor(back[0]);
  }
  async function deleteApplication() {
    await remove(path`/1/applications/${id}`);
    leaveFor(back[0]);
  }
  const question = `Delete ${applicationName(id)}? Its cameras are no longer looked at by it, and the rules and later steps that need it stop working. What it has found stays.`;
  const settings = form(
    saved ? "Save" : "Create",
    save,
    editor.element,
    saved && dangerButton("Delete", question, deleteApplication),
  );
  const chain =
    saved &&
    isAdmin &&
    link(
      to("application", null, { input: saved.output_subjects[0] }),
      "Chain a next step",
      "button",
    );
  return {
    title: saved ? applicationName(id) : "New application",
    back,
    actions: [saved && link(to("review", id), "Review its results", "button"), chain],
    content: [
      card("Settings", h("fieldset", { disabled: !isAdmin }, settings)),
      saved && (await record(saved)),
    ],
  };
}

/** @param {Application} application */
async function record({ application_id: id, type }) {
  /**
   * @type {List<{ day: string, model_id: string | null, reviews: number, rates: Record<string, number> }>}
   */
  const { data } = await get(path`/1/applications/${id}/feedback/statistics`);
  const rows = data
    .slice(-7)
    .reverse()
    .map(({ day, model_id, reviews, rates }) => [
      day,
      model_id,
      count(reviews),
      ...["confirmed", "corrected", "false", "missed"].map((name) => percent(rates[name])),
    ]);
  const exporter = (/** @type {string} */ format) =>
    button(`Export ${format.toUpperCase()}`, () =>
      download(`${id}-${format}.zip`, path`/1/applications/${id}/export?format=${format}`),
    );
  return card(
    "What reviews have shown",
    rows.length
      ? table(["Day (UTC)", "Model", "Reviews", "Confirmed", "Corrected", "False", "Missed"], rows)
      : hint("Once results are reviewed, this shows how often the model was right."),
    div("row", (EXPORTS[type] ?? []).map(exporter)),
  );
}
