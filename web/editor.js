// Correcting boxes with a finger, a mouse or the keyboard.

import { button, choice, div, field, fill } from "./dom.js";
import { labelsIn, outline, picture, place } from "./picture.js";

/** @typedef {(keyof Rect)[]} Edges */
/** @type {Edges[]} */
const CORNERS = [
  ["x0", "y0"],
  ["x1", "y0"],
  ["x0", "y1"],
  ["x1", "y1"],
];
/** @type {Record<string, Point>} */
const ARROWS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};
/** A shorter drag, in screen pixels, is a tap. */
const TAP = 4;

/** @param {number} value @param {number} low @param {number} high */
const clamp = (value, low, high) => Math.round(Math.min(Math.max(value, low), high));

/** Moves some edges, or with none the whole box. @param {Rect} box @param {Edges} edges @param {Point} by @param {Rect} bounds */
function shifted(box, edges, by, bounds) {
  if (!edges.length) {
    const x = clamp(by.x, bounds.x0 - box.x0, bounds.x1 - box.x1);
    const y = clamp(by.y, bounds.y0 - box.y0, bounds.y1 - box.y1);
    return { x0: box.x0 + x, y0: box.y0 + y, x1: box.x1 + x, y1: box.y1 + y };
  }
  const moved = { ...box };
  for (const edge of edges) moved[edge] += edge.startsWith("x") ? by.x : by.y;
  const x0 = clamp(Math.min(moved.x0, moved.x1), bounds.x0, bounds.x1 - 1);
  const y0 = clamp(Math.min(moved.y0, moved.y1), bounds.y0, bounds.y1 - 1);
  const x1 = clamp(Math.max(moved.x0, moved.x1), x0 + 1, bounds.x1);
  return { x0, y0, x1, y1: clamp(Math.max(moved.y0, moved.y1), y0 + 1, bounds.y1) };
}

/** @implements {Editor} */
export class BoxEditor {
  help =
    "Drag to draw or move a box, and drag a corner to resize it. Keys: N next box, A add, arrows move, Shift+arrows resize, L relabel, Delete remove.";

  /** @param {Application} application @param {Task} task */
  constructor(application, { media, focus, subjects }) {
    this.media = media;
    this.proposed = subjects.map((it) => it.subject_uid);
    this.bounds = focus?.box ?? { x0: 0, y0: 0, x1: media.image_width, y1: media.image_height };
    /** @param {Label} label */
    const threshold = (label) =>
      application.detection_thresholds[label.subject] ?? application.threshold;
    /** @type {Label[]} */
    this.labels = labelsIn(subjects).map((it) => ({
      ...it,
      doubtful: (it.probability ?? 1) < threshold(it),
    }));
    /** @type {Label | undefined} */
    this.selected = this.labels[0];
    this.subject = choice(application.output_subjects);
    this.subject.onchange = () => this.relabel();
    this.subject.onkeydown = (event) => void (event.key === "Escape" && this.subject.blur());
    this.layer = div("layer");
    this.layer.onpointerdown = (event) => this.drag(event);
    const canvas = picture(media, [], focus);
    canvas.append(this.layer);
    const tools = [button("Add box", () => this.add()), button("Remove box", () => this.remove())];
    this.element = div(
      "stack",
      div("stage", canvas),
      div("row", field("Label", this.subject), tools),
    );
    this.select(this.selected);
  }

  statements() {
    const subjects = new Set([...this.proposed, ...this.labels.map((it) => it.subject)]);
    return [...subjects].map((subject_uid) => {
      const app_data = this.labels
        .filter((it) => it.subject === subject_uid)
        .map(({ box }) => ({ box }));
      return app_data.length
        ? { subject_uid, result: "True", app_data_type: "box_set", app_data }
        : { subject_uid, result: "False" };
    });
  }

  /** Returns whether the key meant something. @param {KeyboardEvent} event */
  press({ key, shiftKey }) {
    const { selected, labels, bounds } = this;
    const step = Math.ceil((bounds.x1 - bounds.x0) / 200);
    if (key in ARROWS && selected) {
      const by = { x: ARROWS[key].x * step, y: ARROWS[key].y * step };
      this.reshape(selected, shifted(selected.box, shiftKey ? CORNERS[3] : [], by, bounds));
      return true;
    }
    const action = {
      n: () => this.select(labels[(labels.findIndex((it) => it === selected) + 1) % labels.length]),
      a: () => this.add(),
      l: () => this.subject.focus(),
      delete: () => this.remove(),
      backspace: () => this.remove(),
    }[key.toLowerCase()];
    action?.();
    return Boolean(action);
  }

  /** @param {Label | undefined} label */
  select(label) {
    this.selected = label;
    if (label) this.subject.value = label.subject;
    /** @param {Rect} box */
    const area = (box) => (box.x1 - box.x0) * (box.y1 - box.y0);
    // Small boxes go on top, so that each can be reached.
    this.labels.sort((a, b) => area(b.box) - area(a.box));
    fill(
      this.layer,
      this.labels.map((it) => this.draw(it)),
    );
  }

  /** @param {Label} label */
  draw(label) {
    const element = outline(this.media, label);
    element.onpointerdown = (event) => this.drag(event, label);
    if (label !== this.selected) return element;
    element.classList.add("selected");
    for (const corner of CORNERS) {
      const handle = div(`handle ${corner.join(" ")}`);
      handle.onpointerdown = (event) => this.drag(event, label, corner);
      element.append(handle);
    }
    return element;
  }

  /** @param {Label} label @param {Rect} box */
  reshape(label, box) {
    Object.assign(label, { box, probability: undefined, doubtful: false });
    const element = this.layer.querySelector(".selected");
    if (element instanceof HTMLElement) place(element, this.media, box);
  }

  /** With no label it draws a new box. @param {PointerEvent} start @param {Label} [label] @param {Edges} edges */
  drag(start, label, edges = []) {
    start.stopPropagation();
    const frame = this.layer.getBoundingClientRect();
    const scale = this.media.image_width / frame.width;
    const [x, y] = [(start.clientX - frame.x) * scale, (start.clientY - frame.y) * scale];
    const [before, moving] = label
      ? [label.box, edges]
      : [{ x0: x, y0: y, x1: x, y1: y }, CORNERS[3]];
    this.layer.setPointerCapture(start.pointerId);
    this.select(label);
    let isDrag = false;
    this.layer.onpointermove = ({ clientX, clientY }) => {
      const [across, down] = [clientX - start.clientX, clientY - start.clientY];
      isDrag ||= Math.hypot(across, down) > TAP;
      if (!isDrag) return;
      const box = shifted(before, moving, { x: across * scale, y: down * scale }, this.bounds);
      this.reshape(this.selected ?? this.add(), box);
    };
    this.layer.onlostpointercapture = () => {
      this.layer.onpointermove = null;
      this.select(this.selected);
    };
  }

  add() {
    const { bounds } = this;
    const third = { x: (bounds.x1 - bounds.x0) / 3, y: (bounds.y1 - bounds.y0) / 3 };
    const box = shifted(
      shifted(bounds, CORNERS[0], third, bounds),
      CORNERS[3],
      { x: -third.x, y: -third.y },
      bounds,
    );
    const label = { subject: this.subject.value, box };
    this.labels.push(label);
    this.select(label);
    return label;
  }

  remove() {
    this.labels = this.labels.filter((it) => it !== this.selected);
    this.select(this.labels[0]);
  }

  relabel() {
    if (this.selected)
      Object.assign(this.selected, { subject: this.subject.value, probability: undefined });
    this.select(this.selected);
  }
}
