// Drawing and correcting boxes, with a mouse, a finger or the keyboard.

import { button } from "../core/controls.js";
import { div, fill, h } from "../core/dom.js";
import { largestFirst } from "./geometry.js";
import { ARROWS, followDrag } from "./pointer.js";

/** @typedef {import("./picture.js").Picture} Picture */
/** @typedef {(keyof Rect)[]} Edges */

/** @type {Edges[]} */
const CORNERS = [
  ["x0", "y0"],
  ["x1", "y0"],
  ["x0", "y1"],
  ["x1", "y1"],
];
const [UPPER_LEFT, , , LOWER_RIGHT] = CORNERS;

export const BOX_HELP =
  "Drag to draw or move a box, and drag a corner to resize it. Keys: N next box, A add, arrows move, Shift and arrows resize, Delete remove.";

/** @param {number} value @param {number} low @param {number} high */
const clamp = (value, low, high) => Math.round(Math.min(Math.max(value, low), high));

/**
 * Moves some edges, or with none the whole box.
 * @param {Rect} box
 * @param {Edges} edges
 * @param {Point} by
 * @param {Rect} bounds
 */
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

export class BoxEditor {
  /**
   * @param {Picture} picture whose size is set @param {Label[]} labels
   * @param {() => string} newSubject what a new box is @param {Rect} [bounds] the whole picture unless given
   */
  constructor(picture, labels, newSubject, bounds) {
    const { image_width, image_height } = picture.size;
    this.picture = picture;
    this.labels = labels;
    this.newSubject = newSubject;
    this.bounds = bounds ?? { x0: 0, y0: 0, x1: image_width, y1: image_height };
    /** @type {Label | undefined} */
    this.selected = undefined;
    this.onSelect = () => {};
    this.layer = h("div", {
      className: "layer drawing",
      tabIndex: 0,
      role: "application",
      ariaLabel: "Boxes",
    });
    this.layer.onpointerdown = (event) => this.drag(event);
    this.layer.onkeydown = (event) => void (this.press(event) && event.preventDefault());
    picture.boxLayer.hidden = true;
    picture.element.append(this.layer);
    const thenKeys = (/** @type {() => unknown} */ action) => () => {
      action();
      this.layer.focus({ preventScroll: true });
    };
    this.buttons = [
      button(
        "Add box",
        thenKeys(() => this.add()),
      ),
      button(
        "Remove box",
        thenKeys(() => this.remove()),
      ),
    ];
    this.select(labels[0]);
  }

  /** Returns whether the key meant something. @param {KeyboardEvent} event */
  press({ key, shiftKey, ctrlKey, metaKey, altKey }) {
    if (ctrlKey || metaKey || altKey) return false;
    const { selected, labels, bounds } = this;
    const [arrow, step] = [ARROWS[key], Math.ceil((bounds.x1 - bounds.x0) / 200)];
    if (arrow && selected) {
      const by = { x: arrow.x * step, y: arrow.y * step };
      this.reshape(selected, shifted(selected.box, shiftKey ? LOWER_RIGHT : [], by, bounds));
      return true;
    }
    const action = {
      n: () => this.select(labels[(labels.findIndex((it) => it === selected) + 1) % labels.length]),
      a: () => this.add(),
      delete: () => this.remove(),
      backspace: () => this.remove(),
    }[key.toLowerCase()];
    action?.();
    return Boolean(action);
  }

  /** @param {Label | undefined} label */
  select(label) {
    this.selected = label;
    this.labels.sort(largestFirst);
    fill(
      this.layer,
      this.labels.map((it) => this.draw(it)),
    );
    this.showCaptions();
    this.onSelect();
  }

  /** The selected box's comes first, so that it always has room. */
  showCaptions() {
    const others = this.labels.filter((label) => label !== this.selected);
    this.picture.setLabels(this.selected ? [this.selected, ...others] : others);
  }

  /** @param {Label} label */
  draw(label) {
    const element = this.picture.outline(label);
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
    Object.assign(label, { box, probability: undefined, isDoubtful: false });
    const element = this.layer.querySelector(".selected");
    if (element instanceof HTMLElement) this.picture.place(element, box);
    this.showCaptions();
  }

  /**
   * With no label it draws a new box.
   * @param {PointerEvent} start
   * @param {Label} [label]
   * @param {Edges} edges
   */
  drag(start, label, edges = []) {
    start.stopPropagation();
    const { image_width, image_height } = this.picture.size;
    /** @param {PointerEvent} event */
    const inPixels = (event) => {
      const { x, y } = this.picture.locate(event);
      return { x: x * image_width, y: y * image_height };
    };
    const from = inPixels(start);
    const before = label?.box ?? { x0: from.x, y0: from.y, x1: from.x, y1: from.y };
    /** @param {PointerEvent} event */
    const move = (event) => {
      const to = inPixels(event);
      const by = { x: to.x - from.x, y: to.y - from.y };
      this.reshape(
        this.selected ?? this.add(),
        shifted(before, label ? edges : LOWER_RIGHT, by, this.bounds),
      );
    };
    followDrag(start, this.layer, move, () => this.select(this.selected));
    this.select(label);
  }

  add() {
    const { bounds } = this;
    const third = { x: (bounds.x1 - bounds.x0) / 3, y: (bounds.y1 - bounds.y0) / 3 };
    const inner = shifted(bounds, UPPER_LEFT, third, bounds);
    const box = shifted(inner, LOWER_RIGHT, { x: -third.x, y: -third.y }, bounds);
    const label = { subject: this.newSubject(), box };
    this.labels.push(label);
    this.select(label);
    return label;
  }

  remove() {
    this.labels = this.labels.filter((label) => label !== this.selected);
    this.select(this.labels[0]);
  }

  /** @param {string} subject */
  relabel(subject) {
    if (this.selected) Object.assign(this.selected, { subject, probability: undefined });
    this.select(this.selected);
  }
}
