// The forms in which a reviewer answers, one for each type of application.

import { path } from "../core/address.js";
import { post } from "../core/api.js";
import { catalog, subjectName, subjectOptions } from "../core/catalog.js";
import { checkbox, choice, field, rowForm, textInput, tick } from "../core/controls.js";
import { div, folded } from "../core/dom.js";
import { BOX_HELP, BoxEditor } from "./box-editor.js";
import { labelsIn } from "./findings.js";
import { Picture } from "./picture.js";
import { positions } from "./position-answer.js";

/**
 * @typedef {(application: Application, task: Task, picture: Picture) => Omit<Answer, "stage" | "drawn">} Form
 */

/** @type {Record<string, string>} */
const DATA_TYPES = { static_count: "count" };

/** @param {Application} application @param {string} uid */
const thresholdOf = ({ detection_thresholds, threshold }, uid) =>
  detection_thresholds[uid] ?? threshold;

/** @param {Application} application @param {Task} task @returns {Answer} */
export function answerForm(application, task) {
  const picture = new Picture("The picture to review");
  picture.setSize(task.media);
  const drawn = picture.showMedia(task.media, task.focus?.frame);
  if (task.focus?.box) picture.highlight(task.focus.box);
  /** @type {Record<string, Form>} */
  const forms = {
    box_detection: boxes,
    classification: oneOf,
    nearest_example: oneOf,
    detection_fullframe: anyOf,
    point: positions,
    offset_x: positions,
    offset_y: positions,
  };
  return {
    stage: picture.stage,
    drawn,
    ...(forms[application.type] ?? values)(application, task, picture),
  };
}

/**
 * For a label that the application does not have yet.
 * @param {Application} application
 * @param {(uid: string) => void} use
 */
function newLabel(application, use) {
  const name = textInput("", { required: true });
  async function add() {
    /** @type {Subject} */
    const subject = await post(
      path`/1/applications/${application.application_id}/feedback/labels`,
      { name: name.value },
    );
    const uid = subject.subject_uid;
    catalog.subjects.set(uid, subject);
    if (!application.output_subjects.includes(uid)) application.output_subjects.push(uid);
    name.value = "";
    element.open = false;
    use(uid);
  }
  const element = folded("New label", rowForm("Add the label", add, field("Its name", name)));
  return element;
}

/** @param {HTMLSelectElement} select @param {string} uid */
function choose(select, uid) {
  if (![...select.options].some((option) => option.value === uid))
    select.add(new Option(subjectName(uid), uid));
  select.value = uid;
}

/** @type {Form} */
function boxes(application, { subjects, focus }, picture) {
  const margin = (/** @type {Label} */ { probability = 1, subject }) =>
    probability - thresholdOf(application, subject);
  const boxed = labelsIn(subjects).filter((label) => !label.isPoint);
  const labels = boxed.map((label) => ({ ...label, isDoubtful: margin(label) < 0 }));
  const [mostDoubtful] = labels.toSorted((one, other) => margin(one) - margin(other));
  const subject = choice(subjectOptions(application.output_subjects));
  const editor = new BoxEditor(picture, labels, () => subject.value, focus?.box);
  editor.onSelect = () => editor.selected && choose(subject, editor.selected.subject);
  editor.select(mostDoubtful);
  subject.onchange = () => editor.relabel(subject.value);
  subject.onkeydown = ({ key }) => void (key === "Escape" && editor.layer.focus());
  const adder = newLabel(application, (uid) => {
    choose(subject, uid);
    editor.relabel(uid);
    editor.layer.focus();
  });

  /** @returns {Statement[]} */
  function statements() {
    const uids = new Set([
      ...subjects.map((it) => it.subject_uid),
      ...editor.labels.map((it) => it.subject),
    ]);
    return [...uids].map((subject_uid) => {
      const app_data = editor.labels
        .filter((it) => it.subject === subject_uid)
        .map(({ box }) => ({ box }));
      if (!app_data.length) return { subject_uid, result: "False" };
      return { subject_uid, result: "True", app_data_type: "box_set", app_data };
    });
  }
  /** @param {KeyboardEvent} event */
  function press(event) {
    if (event.key.toLowerCase() !== "l") return editor.press(event);
    subject.focus();
    return true;
  }
  const controls = [field("Label", subject), div("row", editor.buttons), adder];
  return {
    controls,
    help: `${BOX_HELP} L chooses its label. A dashed box is under its threshold.`,
    statements,
    press,
  };
}

/** @type {Form} */
function oneOf(application, { subjects }) {
  const standing = subjects.filter((finding) => finding.consensus !== "False");
  const [best] = standing.toSorted((one, other) => other.probability - one.probability);
  const options = subjectOptions(application.output_subjects);
  const subject = choice(best ? options : [["", "Choose…"], ...options], best?.subject_uid);
  const adder = newLabel(application, (uid) => {
    choose(subject, uid);
    subject.focus();
  });
  return {
    controls: [field("It is", subject), adder],
    help: "Choose what it is.",
    statements: () => (subject.value ? [{ subject_uid: subject.value, result: "True" }] : []),
  };
}

/** @type {Form} */
function anyOf(application, { subjects }) {
  const list = div("row");
  /** @type {Map<string, HTMLInputElement>} */
  const ticks = new Map();
  /** @param {string} uid */
  function tickOf(uid) {
    const box = ticks.get(uid) ?? checkbox(false);
    if (!ticks.has(uid)) list.append(tick(subjectName(uid), box));
    ticks.set(uid, box);
    return box;
  }
  for (const uid of application.output_subjects) {
    const probability = subjects.find((finding) => finding.subject_uid === uid)?.probability ?? 0;
    tickOf(uid).checked = probability >= thresholdOf(application, uid);
  }
  return {
    controls: [list, newLabel(application, (uid) => (tickOf(uid).checked = true))],
    help: "Tick all that is there.",
    statements: () =>
      [...ticks].map(([subject_uid, box]) => ({
        subject_uid,
        result: box.checked ? "True" : "False",
      })),
  };
}

/** @type {Form} */
function values({ output_subjects, type }, { subjects }) {
  const inputs = output_subjects.map((name) => {
    const data = subjects.find((finding) => finding.subject_uid === name)?.app_data ?? "";
    return textInput(String(data), { name });
  });
  /** @param {HTMLInputElement} input @returns {Statement} */
  function statement({ name, value }) {
    if (!value.trim()) return { subject_uid: name, result: "False" };
    const app_data_type = DATA_TYPES[type] ?? type;
    return { subject_uid: name, result: "True", app_data_type, app_data: value };
  }
  return {
    controls: inputs.map((input) => field(subjectName(input.name), input)),
    help: "Enter the right value, or leave it empty if there is none.",
    statements: () => inputs.map(statement),
  };
}
