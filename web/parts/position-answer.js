// The form in which a reviewer corrects a point or an offset, by typing or on the picture.

import { catalog, subjectName } from "../core/catalog.js";
import { field, textInput } from "../core/controls.js";
import { div } from "../core/dom.js";
import { pointLabel, pointText } from "./findings.js";
import { followDrag } from "./pointer.js";

/** @typedef {import("./picture.js").Picture} Picture */

/**
 * How one type's value is written, drawn, and read off a pixel of the picture.
 * @typedef {object} Scale
 * @property {string} help
 * @property {(pixel: Point) => string} [textAt] absent if the value is no place in the picture
 * @property {(text: string) => Point | number | undefined} read undefined if it is no such value
 * @property {(values: [string, Point | number][]) => void} draw by subject
 */

/** @param {string} text */
const numberFrom = (text) => (text.trim() ? Number(text) : NaN);

/** @param {string} text */
const readNumber = (text) => (Number.isFinite(numberFrom(text)) ? numberFrom(text) : undefined);

/** @param {Application} application @param {Task} task @param {Picture} picture @returns {Scale} */
function scaleOf(application, task, picture) {
  const model = catalog.models.find((it) => it.name === application.model_id);
  const live = model?.versions.find((it) => it.version === model.live);
  if (live?.manifest.output.head === "number") {
    return { help: "Enter the value in the model's own unit.", read: readNumber, draw() {} };
  }
  return application.type === "point"
    ? pointScale(picture)
    : offsetScale(application, task, picture);
}

/** The outline of the box or zone that was measured, if it is not the whole picture.
 * @param {Task} task @returns {Shape[]} */
function outlineOf({ media, focus }) {
  if (!focus?.box) return [];
  const [left, right] = [focus.box.x0, focus.box.x1].map((x) => x / media.image_width);
  const [top, bottom] = [focus.box.y0, focus.box.y1].map((y) => y / media.image_height);
  /** @type {Corner[]} */
  const corners = [
    [left, top],
    [right, top],
    [right, bottom],
    [left, bottom],
  ];
  return [{ isLine: false, corners, tone: "paused" }];
}

/** @param {Picture} picture @returns {Scale} */
function pointScale(picture) {
  return {
    help: "Press where it is, or enter its pixel as x, y.",
    textAt: pointText,
    read(text) {
      const numbers = text.split(",").map(numberFrom);
      if (numbers.length !== 2 || !numbers.every(Number.isInteger)) return undefined;
      return { x: numbers[0], y: numbers[1] };
    },
    draw(values) {
      picture.setLabels(values.map(([uid, it]) => pointLabel(uid, /** @type {Point} */ (it))));
    },
  };
}

/** @param {Application} application @param {Task} task @param {Picture} picture @returns {Scale} */
function offsetScale({ type, reference_edge }, task, picture) {
  const { media, focus } = task;
  const isAcross = type === "offset_x";
  const edge = reference_edge ?? (isAcross ? "left" : "top");
  const area = focus?.box ?? { x0: 0, y0: 0, x1: media.image_width, y1: media.image_height };
  const sides = { left: area.x0, right: area.x1, top: area.y0, bottom: area.y1 };
  const origin = typeof edge === "number" ? edge : sides[edge];
  const direction = edge === "right" || edge === "bottom" ? -1 : 1;

  /** @param {number} offset @param {string} tone @param {string} [caption] @returns {Shape} */
  function lineAt(offset, tone, caption) {
    const pixel = origin + direction * offset;
    const share = pixel / (isAcross ? media.image_width : media.image_height);
    /** @type {Corner[]} */
    const corners = [0, 1].map((end) => (isAcross ? [share, end] : [end, share]));
    return { isLine: false, corners, tone, caption };
  }
  return {
    help: "Press where it is, or enter its distance from the dashed line in pixels.",
    textAt: ({ x, y }) => String(direction * ((isAcross ? x : y) - origin)),
    read: readNumber,
    draw(values) {
      const lines = values.map(([uid, it]) => lineAt(Number(it), "watching", subjectName(uid)));
      picture.setShapes([...outlineOf(task), lineAt(0, "paused"), ...lines]);
    },
  };
}

/** @param {Application} application @param {Task} task @param {Picture} picture */
export function positions(application, task, picture) {
  const { type, output_subjects } = application;
  const scale = scaleOf(application, task, picture);
  picture.setShapes(outlineOf(task));
  const inputs = output_subjects.map((name) => {
    const isOurs = (/** @type {Finding} */ it) =>
      it.subject_uid === name && it.app_data_type === type && it.consensus !== "False";
    const data = /** @type {Point | number | undefined} */ (task.subjects.find(isOurs)?.app_data);
    const text = typeof data === "object" ? pointText(data) : String(data ?? "");
    return textInput(text, { name });
  });

  function draw() {
    /** @type {[string, Point | number][]} */
    const values = [];
    for (const input of inputs) {
      const value = scale.read(input.value);
      if (value !== undefined) values.push([input.name, value]);
    }
    scale.draw(values);
  }
  let chosen = inputs.find((input) => input.value) ?? inputs.at(0);
  for (const input of inputs) {
    input.onfocus = () => (chosen = input);
    input.oninput = draw;
  }
  /** @param {PointerEvent} event */
  function moveChosen(event) {
    const { x, y } = picture.locate(event);
    /** @param {number} share @param {number} length */
    const pixel = (share, length) => Math.min(Math.max(Math.round(share * length), 0), length - 1);
    const { image_width, image_height } = task.media;
    if (!chosen || !scale.textAt) return;
    chosen.value = scale.textAt({ x: pixel(x, image_width), y: pixel(y, image_height) });
    draw();
  }
  const layer = div("layer drawing");
  layer.onpointerdown = (event) => {
    moveChosen(event);
    followDrag(event, layer, moveChosen);
  };
  if (scale.textAt) picture.element.append(layer);
  draw();

  /** @param {HTMLInputElement} input @returns {Statement} */
  function statement({ name, value }) {
    if (!value.trim()) return { subject_uid: name, result: "False" };
    // What cannot be read goes as it is, and the gateway says what is wrong with it.
    const app_data = scale.read(value) ?? value;
    return { subject_uid: name, result: "True", app_data_type: type, app_data };
  }
  const several =
    inputs.length > 1 && scale.textAt ? " A press sets the field that was chosen last." : "";
  return {
    controls: inputs.map((input) => field(subjectName(input.name), input)),
    help: `${scale.help} Leave it empty if there is none.${several}`,
    statements: () => inputs.map(statement),
  };
}
