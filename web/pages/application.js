// Creating or changing one application, and how well it has done.

import { leaveFor, path, to } from "../core/address.js";
import { all, download, get, post, remove } from "../core/api.js";
import { applicationName, catalog, subjectName, subjectOptions } from "../core/catalog.js";
import { button, changes, confirmSaved, dangerButton, form } from "../core/controls.js";
import { card, div, empty, h, hint, link, table } from "../core/dom.js";
import { count, percent } from "../core/format.js";
import { ApplicationFields } from "../parts/application-fields.js";
import { canBeTrained, EXPORTS } from "../parts/application-types.js";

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
    actions: [
      saved && isAdmin && canBeTrained(saved) && link(to("learn", id), "Train it", "button"),
      saved && link(to("review", id), "Review its results", "button"),
      chain,
    ],
    content: [
      card("Settings", h("fieldset", { disabled: !isAdmin }, settings)),
      saved && (await record(saved)),
    ],
  };
}

/** @param {Application} application */
async function record({ application_id: id, type }) {
  /** @type {List<Statistics>} */
  const { data } = await get(path`/1/applications/${id}/feedback/statistics`);
  const days = data.slice(-7).reverse();
  const rows = days.map(({ day, model_id, reviews, undecided, right }) => [
    day,
    model_id,
    count(reviews),
    count(undecided),
    reviews > undecided && `${count(right)} (${percent(right / (reviews - undecided))})`,
  ]);
  const exporter = (/** @type {string} */ format) =>
    button(`Export ${format.toUpperCase()}`, () =>
      download(`${id}-${format}.zip`, path`/1/applications/${id}/export?format=${format}`),
    );
  return card(
    "What reviews have shown",
    rows.length
      ? [table(["Day (UTC)", "Model", "Reviews", "Undecided", "Wholly right"], rows), byLabel(days)]
      : hint("Once results are reviewed, this shows how often the model was right."),
    div("row", (EXPORTS[type] ?? []).map(exporter)),
  );
}

/** Over those days, for the newest of their models. @param {Statistics[]} days newest first */
function byLabel(days) {
  const own = days.filter((day) => day.model_id === days[0].model_id);
  const uids = [...new Set(own.flatMap((day) => Object.keys(day.by_label)))];
  /** @param {(day: Statistics) => number | undefined} figure */
  const sum = (figure) => own.reduce((total, day) => total + (figure(day) ?? 0), 0);
  const rows = subjectOptions(uids).map(([uid, name]) => {
    const mistakes = uids.flatMap((wrong) => {
      const times = sum((day) => day.taken_for[uid]?.[wrong]);
      return times ? `${subjectName(wrong)}: ${count(times)}` : [];
    });
    const counts = ["confirmed", "corrected", "false", "missed"].map((verdict) =>
      count(sum((day) => day.by_label[uid]?.[verdict])),
    );
    return [name, ...counts, mistakes.join(", ")];
  });
  const headings = ["Label", "Confirmed", "Corrected", "Wrongly given", "Missed", "Taken for"];
  return rows.length > 0 && table(headings, rows);
}
