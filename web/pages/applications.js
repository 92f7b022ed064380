// Applications with their thresholds and their record, and the versions of each model.

import { all, call, get, post, save } from "../api.js";
import {
  badge,
  button,
  card,
  choice,
  div,
  empty,
  field,
  fill,
  form,
  h,
  hint,
  table,
  toast,
} from "../dom.js";
import { count, percent } from "../format.js";

/** @param {Visit} visit */
export async function applications({ isAdmin }) {
  const page = div("stack");
  async function draw() {
    const [applications, models] = await Promise.all([all("/1/applications"), all("/1/models")]);
    const cards = await Promise.all(applications.map((it) => applicationCard(it, isAdmin, change)));
    fill(
      page,
      cards.length
        ? cards
        : empty("There is no application", "Make one with POST /1/applications."),
      card("Models", modelTable(models, isAdmin, change)),
    );
  }
  /** @param {string} path @param {object} body */
  async function change(path, body) {
    await post(path, body);
    await draw();
    toast("Saved");
  }
  await draw();
  return page;
}

/** @typedef {(path: string, body: object) => Promise<void>} Change */

/** @param {number} value */
const share = (value) =>
  h("input", {
    type: "number",
    min: "0",
    max: "1",
    step: "any",
    required: true,
    value: String(value),
  });

/** @param {Application} application @param {boolean} isAdmin @param {Change} change */
async function applicationCard(application, isAdmin, change) {
  const { application_id: id, type, model_id, input_subjects, output_subjects } = application;
  const path = `/1/applications/${id}`;
  const formats = { box_detection: ["yolo", "coco"], classification: ["yolo"] }[type] ?? [];
  const download = (/** @type {string} */ format) =>
    button(`Export ${format.toUpperCase()}`, async () =>
      save(await call("GET", `${path}/export?format=${format}`), `${id}-${format}.zip`),
    );
  return card(
    application.name,
    hint(
      `${type.replace("_", " ")} with ${model_id ?? "no model"}, from ${input_subjects.join(", ") || "nothing"} into ${output_subjects.length} subjects`,
    ),
    h(
      "fieldset",
      { disabled: !isAdmin, className: "stack" },
      settings(application, (body) => change(path, body)),
    ),
    record((await get(`${path}/feedback/statistics`)).data),
    div("row", formats.map(download)),
  );
}

/** @param {Application} application @param {(body: object) => Promise<void>} update */
function settings(application, update) {
  const { active, threshold, output_subjects, requested_feedback_per_hour } = application;
  const own = Object.entries(application.detection_thresholds).filter(
    ([, value]) => value !== threshold,
  );
  const running = h("input", { type: "checkbox", checked: active });
  const [usual, special, subject] = [share(threshold), share(threshold), choice(output_subjects)];
  const reviews = h("input", {
    type: "number",
    min: "0",
    required: true,
    value: String(requested_feedback_per_hour),
  });
  const saveAll = () =>
    update({
      active: running.checked,
      threshold: usual.value,
      // A new threshold would otherwise replace these too.
      detection_thresholds: Object.fromEntries(own),
      requested_feedback_per_hour: reviews.value,
    });
  const saveOne = (/** @type {string} */ uid, /** @type {string | number} */ value) =>
    update({ detection_thresholds: { [uid]: value } });
  return [
    form(
      "Save",
      saveAll,
      field("Running", running),
      field("Threshold", usual),
      field("Reviews an hour", reviews),
    ),
    form(
      "Set",
      () => saveOne(subject.value, special.value),
      field("Subject", subject),
      field("Its own threshold", special),
    ),
    div(
      "badges",
      own.map(([uid, value]) =>
        button(`${uid} ${value} ✕`, () => saveOne(uid, threshold), "quiet"),
      ),
    ),
  ];
}

/** @param {{ day: string, model_id: string | null, reviews: number, rates: Record<string, number> }[]} days */
function record(days) {
  if (!days.length)
    return hint("Once results are reviewed, this shows how often the model was right.");
  const rows = days
    .slice(-7)
    .reverse()
    .map((it) => [
      it.day,
      it.model_id,
      count(it.reviews),
      ...["confirmed", "corrected", "false", "missed"].map((name) => percent(it.rates[name])),
    ]);
  return table(
    ["Day (UTC)", "Model", "Reviews", "Confirmed", "Corrected", "False", "Missed"],
    rows,
  );
}

/** @param {Model[]} models @param {boolean} isAdmin @param {Change} change */
function modelTable(models, isAdmin, change) {
  const rows = models.flatMap(({ name, live, previous, shadow, agreement, versions }) =>
    versions.map(({ version }) => {
      const act = (/** @type {string} */ text, /** @type {string} */ verb, body = {}) =>
        button(text, () => change(`/1/models/${name}/${verb}`, body));
      if (version === live)
        return [
          name,
          version,
          badge("live", "good"),
          isAdmin && previous && act(`Roll back to ${previous}`, "rollback"),
        ];
      const isShadow = version === shadow;
      const actions = [
        act("Deploy", "deploy", { version }),
        isShadow ? act("End shadow", "shadow") : act("Shadow", "shadow", { version }),
      ];
      return [
        name,
        version,
        isShadow && badge(`shadow, agreed on ${agreement?.agreed} of ${agreement?.compared}`),
        isAdmin && div("row", actions),
      ];
    }),
  );
  return [
    table(["Model", "Version", "State", ""], rows),
    hint("Add a version with: camgate models add FILE --name NAME"),
  ];
}
