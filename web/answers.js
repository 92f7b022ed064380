// Reviewing the application types that have no boxes.

import { choice, div, field, h } from "./dom.js";
import { picture } from "./picture.js";

/** @type {Record<string, string>} */
const DATA_TYPES = { static_count: "count" };

/** @param {Application} application @param {Task} task @returns {Editor} */
export function answerForm(application, task) {
  const kinds =
    { classification: oneOf, nearest_example: oneOf, detection_fullframe: anyOf }[
      application.type
    ] ?? values;
  const { controls, help, statements } = kinds(application, task.subjects);
  const element = div(
    "stack",
    div("stage", picture(task.media, [], task.focus)),
    div("row", controls),
  );
  return { element, help, statements };
}

/** @param {Application} application @param {Finding[]} findings */
function oneOf({ output_subjects }, findings) {
  const subject = choice(output_subjects);
  const [best] = findings.toSorted((a, b) => b.probability - a.probability);
  if (best) subject.value = best.subject_uid;
  /** @returns {Statement[]} */
  const statements = () => [{ subject_uid: subject.value, result: "True" }];
  return { controls: [field("It is", subject)], help: "Choose what it is.", statements };
}

/** @param {Application} application @param {Finding[]} findings */
function anyOf({ output_subjects, detection_thresholds, threshold }, findings) {
  const ticks = output_subjects.map((name) => {
    const probability = findings.find((it) => it.subject_uid === name)?.probability ?? 0;
    return h("input", {
      type: "checkbox",
      name,
      checked: probability >= (detection_thresholds[name] ?? threshold),
    });
  });
  /** @returns {Statement[]} */
  const statements = () =>
    ticks.map((it) => ({ subject_uid: it.name, result: it.checked ? "True" : "False" }));
  return {
    controls: ticks.map((it) => field(it.name, it)),
    help: "Tick all that is in the picture.",
    statements,
  };
}

/** @param {Application} application @param {Finding[]} findings */
function values({ output_subjects, type }, findings) {
  const inputs = output_subjects.map((name) => {
    const data = findings.find((it) => it.subject_uid === name)?.app_data ?? "";
    const { x, y } = /** @type {Point} */ (data);
    return h("input", { name, value: x === undefined ? String(data) : `${x}, ${y}` });
  });
  /** @param {HTMLInputElement} input @returns {Statement} */
  function statement({ name, value }) {
    if (!value.trim()) return { subject_uid: name, result: "False" };
    const [x, y] = value.split(",");
    const app_data = type === "point" ? { x, y } : value;
    return { subject_uid: name, result: "True", app_data_type: DATA_TYPES[type] ?? type, app_data };
  }
  const help = `Enter the right ${type === "point" ? "point as x, y" : "value"}, or leave it empty if there is none.`;
  return {
    controls: inputs.map((it) => field(it.name, it)),
    help,
    statements: () => inputs.map(statement),
  };
}
