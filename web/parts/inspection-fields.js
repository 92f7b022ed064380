// An inspection's requirements, and trying them on recent pictures.

import { to } from "../core/address.js";
import { post } from "../core/api.js";
import { catalog, findableIn, subjectOptions } from "../core/catalog.js";
import {
  button,
  checkbox,
  choice,
  field,
  group,
  numberInput,
  textInput,
  tick,
} from "../core/controls.js";
import { badge, card, div, empty, fill, h, hint, link, problem, worded } from "../core/dom.js";
import { counted, moment } from "../core/format.js";
import { Picture } from "./picture.js";
import { countFields, finishedPolygon } from "./rule-fields.js";
import { ShapeEditor } from "./shape-editor.js";
import { shapesOf } from "./shapes.js";
import { VERDICTS } from "./standing.js";
import { ValueFields } from "./value-fields.js";

/** @typedef {Preview & { taken_at: number, verdict: Verdict, reasons: string[] }} Tried */

class RequirementRow {
  /** @param {Partial<Requirement>} requirement @param {string} input @param {Child} buttons */
  constructor(requirement, input, buttons) {
    this.corners = requirement.polygon ?? [];
    this.subject = choice(
      [["", "Choose…"], ...subjectOptions(findableIn(input))],
      requirement.subject_uid,
    );
    this.subject.required = true;
    this.counts = countFields(requirement);
    this.text = textInput(requirement.text, { placeholder: "^7[A-Z]{3}$" });
    const textField = field("Its text must match", this.text, "A regular expression.");
    this.bounds = new ValueFields(requirement, input);
    const followSubject = () => {
      textField.hidden = !this.hasText();
      this.bounds.follow(this.subject.value);
    };
    this.subject.onchange = followSubject;
    followSubject();
    this.element = group(
      "Requirement",
      field("Thing", this.subject),
      this.counts.element,
      textField,
      this.bounds.element,
      div("row", buttons),
    );
    this.element.className = "requirement";
  }

  hasText() {
    const isRead = (/** @type {Application} */ { type, output_subjects }) =>
      type === "ocr" && output_subjects.includes(this.subject.value);
    return catalog.applications.some(isRead) || Boolean(this.text.value);
  }

  /** @returns {Requirement} */
  values() {
    if (!this.subject.value) throw new Error("Choose the thing of each requirement.");
    return {
      subject_uid: this.subject.value,
      ...this.counts.values(),
      polygon: finishedPolygon(this.corners),
      text: this.text.value || null,
      ...this.bounds.values(),
    };
  }
}

/**
 * @param {RuleFields} rule @param {Picture} picture
 * @param {{ source?: Source, canTry: boolean }} context @returns {RulePart}
 */
export function inspectionFields(rule, picture, { source, canTry }) {
  const [list, tools, results] = [div("stack"), div("stack"), div("")];
  /** @type {RequirementRow[]} */
  let rows = [];
  /** @type {ShapeEditor | undefined} */
  let editor;

  /** A trial was of the requirements as they were. */
  const forgetTrial = () => fill(results);
  list.oninput = forgetTrial;
  function showAreas() {
    forgetTrial();
    picture.setShapes(rows.map(({ corners }) => ({ isLine: false, corners, tone: "watching" })));
  }
  function endDrawing() {
    editor?.close();
    fill(tools, hint("A requirement counts in the whole picture, unless you draw an area for it."));
  }
  /** @param {RequirementRow} row */
  function drawArea(row) {
    endDrawing();
    const drawing = new ShapeEditor(picture, false, row.corners, () => {
      row.corners = drawing.corners;
      showAreas();
    });
    editor = drawing;
    fill(tools, drawing.tools);
    picture.stage.scrollIntoView({ block: "nearest" });
    tools.querySelector("button")?.focus({ preventScroll: true });
  }
  /** @param {RequirementRow} row */
  function removeRow(row) {
    endDrawing();
    rows = rows.filter((other) => other !== row);
    row.element.remove();
    showAreas();
    adder.focus();
  }
  /** @param {Partial<Requirement>} requirement */
  function addRow(requirement) {
    /** @type {RequirementRow} */
    const row = new RequirementRow(requirement, rule.input_subject, [
      button("Draw its area", () => drawArea(row)),
      button("Remove", () => removeRow(row), "quiet"),
    ]);
    rows.push(row);
    list.append(row.element);
    forgetTrial();
    return row;
  }
  const adder = button("Add a requirement", () => addRow({}).subject.focus());
  (rule.require ?? [{}]).forEach(addRow);
  endDrawing();
  showAreas();

  const continuous = checkbox(rule.continuous ?? false);
  const pictures = numberInput(rule.pictures_per_part ?? 1, {
    min: "1",
    max: "32",
    required: true,
  });
  const values = () => ({
    require: rows.map((row) => row.values()),
    continuous: continuous.checked,
    // A gateway of version 0.2.0 refuses a rule with this field.
    ...((pictures.valueAsNumber > 1 || (rule.pictures_per_part ?? 1) > 1) && {
      pictures_per_part: pictures.valueAsNumber,
    }),
  });
  async function tryOut() {
    fill(results, card("On recent pictures", hint("Looking…")));
    try {
      /** @type {RuleFields} */
      const draft = { type: "inspection", input_subject: rule.input_subject, ...values() };
      const { data } = await post("/1/inspections/try", draft);
      fill(results, card("On recent pictures", verdicts(data, draft)));
    } catch (error) {
      fill(results, card("On recent pictures", problem(error)));
    }
    results.scrollIntoView({ block: "nearest" });
  }
  const isFetched = !source || source.network_camera_id;
  const element = [
    list,
    div("row", adder, canTry && button("Try on recent pictures", tryOut)),
    field(
      "Pictures of each part",
      pictures,
      "The verdict waits for this many, from one trigger or with one serial number.",
    ),
    isFetched && [
      tick("Judge every frame", continuous),
      hint("Otherwise a network camera is inspected only when a PLC or a program triggers it."),
    ],
  ];
  return { element, tools, below: results, values };
}

/** @param {Tried[]} tried @param {RuleFields} draft */
function verdicts(tried, draft) {
  if (!tried.length)
    return empty("There is no picture to try it on", "This camera has sent none yet.");
  const passes = tried.filter(({ verdict }) => verdict === "pass").length;
  /** @param {Tried} one */
  function tile(one) {
    const picture = new Picture("A recent picture");
    picture.showPreview(one);
    picture.setShapes(shapesOf(draft));
    const when = one.media_id ? link(to("media", one.media_id), moment(one.taken_at)) : "Now";
    if (when instanceof HTMLAnchorElement) when.target = "_blank";
    const reasons = one.reasons.map((reason) => hint(worded(reason)));
    return div(
      "tile",
      picture.stage,
      div("tile-body", div("tile-title", when, badge(...VERDICTS[one.verdict])), reasons),
    );
  }
  const summary = `${passes} of ${counted(tried.length, "picture")} would pass. Nothing was stored or counted.`;
  return [h("p", { role: "status" }, summary), div("tiles", tried.map(tile))];
}
