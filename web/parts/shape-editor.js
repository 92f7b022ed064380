// Drawing a line or a polygon on a picture, with a mouse, a finger or the keyboard.

import { button } from "../core/controls.js";
import { div, fill, h, hint } from "../core/dom.js";
import { ARROWS, followDrag } from "./pointer.js";

/** @typedef {import("./picture.js").Picture} Picture */

const DOUBLE_CLICK_MS = 700;
const KEY_STEP = 0.01;
/** A corner this near to the picture's edge lies on it, since a finger cannot quite get there. */
const EDGE = 0.012;
/** @type {Corner[]} */
const FIRST_LINE = [
  [0.5, 0],
  [0.5, 1],
];
/** @type {Corner[]} */
const FIRST_POLYGON = [
  [0.25, 0.25],
  [0.75, 0.25],
  [0.75, 0.75],
  [0.25, 0.75],
];

/** @param {number} share */
const inside = (share) => Number(Math.min(Math.max(share, 0), 1).toFixed(4));
/** @param {number} share */
const snapped = (share) => (share < EDGE ? 0 : share > 1 - EDGE ? 1 : inside(share));
/** @param {Point} point @returns {Corner} */
const cornerAt = ({ x, y }) => [snapped(x), snapped(y)];
/** @param {Corner} one @param {Corner} other */
const distance = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);

export class ShapeEditor {
  /**
   * @param {Picture} picture
   * @param {boolean} isLine
   * @param {Corner[]} corners
   * @param {() => void} onChange
   */
  constructor(picture, isLine, corners, onChange) {
    this.picture = picture;
    this.isLine = isLine;
    this.corners = [...corners];
    this.onChange = onChange;
    /**
     * While a polygon is first drawn, each corner follows the last. Later ones go into the nearest
     * side.
     */
    this.isFirstDrawing = !corners.length;
    this.lastAddedAt = -Infinity;
    this.layer = div("layer drawing");
    this.layer.onpointerdown = (event) => this.pressPicture(event);
    this.tools = div("stack", this.buttons(), hint(this.help()));
    picture.element.append(this.layer);
    this.drawHandles();
  }

  help() {
    const keys = "The arrow keys move the point that has the focus";
    return this.isLine
      ? `Drag across the picture, or tap both ends. The arrow shows which way counts as forward. ${keys}.`
      : `Tap each corner in turn, and drag a corner to move it. With no corners, it is the whole picture. ${keys}, and Delete or a double tap removes it.`;
  }

  buttons() {
    if (this.isLine) {
      return div(
        "row",
        button("Put a line in the middle", () => this.replace(FIRST_LINE, 0)),
        button("Turn the arrow", () => this.replace(this.corners.toReversed())),
      );
    }
    return div(
      "row",
      button("Add a corner", () => this.splitLongestSide()),
      button("Start again", () => this.replace([]), "quiet"),
    );
  }

  close() {
    this.layer.remove();
  }

  /** @param {Corner[]} corners @param {number} [focused] */
  replace(corners, focused) {
    this.corners = [...corners];
    this.isFirstDrawing ||= !corners.length;
    this.drawHandles();
    if (focused !== undefined) this.handles()[focused]?.focus({ preventScroll: true });
    this.onChange();
  }

  /** @param {number} place @param {Corner} corner */
  move(place, corner) {
    this.corners[place] = corner;
    this.position(this.handles()[place], corner);
    this.onChange();
  }

  /** @param {PointerEvent} event */
  pressPicture(event) {
    const pressed = cornerAt(this.picture.locate(event));
    if (!this.isLine) {
      const place = this.isFirstDrawing ? this.corners.length : this.nearestSide(pressed) + 1;
      this.lastAddedAt = event.timeStamp;
      this.replace(this.corners.toSpliced(place, 0, pressed));
      return this.dragCorner(event, place);
    }
    // A stray tap must not undo a line that is there.
    if (this.corners.length < 2) this.replace([...this.corners, pressed]);
    followDrag(event, this.layer, (moved) =>
      this.replace([pressed, cornerAt(this.picture.locate(moved))]),
    );
  }

  /** @param {PointerEvent} event @param {number} place */
  dragCorner(event, place) {
    followDrag(event, this.handles()[place], (moved) =>
      this.move(place, cornerAt(this.picture.locate(moved))),
    );
  }

  /** Each side, from a corner to the next. @returns {[Corner, Corner][]} */
  sides() {
    return this.corners.map((corner, place, all) => [corner, all[(place + 1) % all.length]]);
  }

  /** The side that grows least by going through `corner`. @param {Corner} corner */
  nearestSide(corner) {
    const detours = this.sides().map(
      ([from, to]) => distance(from, corner) + distance(corner, to) - distance(from, to),
    );
    return detours.indexOf(Math.min(...detours));
  }

  splitLongestSide() {
    this.isFirstDrawing = false;
    if (this.corners.length < 3) return this.replace(FIRST_POLYGON, 0);
    const lengths = this.sides().map((side) => distance(...side));
    const side = lengths.indexOf(Math.max(...lengths));
    const [from, to] = this.sides()[side];
    const middle = cornerAt({ x: (from[0] + to[0]) / 2, y: (from[1] + to[1]) / 2 });
    this.replace(this.corners.toSpliced(side + 1, 0, middle), side + 1);
  }

  /** @param {number} place */
  removeCorner(place) {
    if (!this.isLine) this.replace(this.corners.toSpliced(place, 1), Math.max(place - 1, 0));
  }

  handles() {
    return [...this.layer.querySelectorAll("button")];
  }

  drawHandles() {
    fill(
      this.layer,
      this.corners.map((corner, place) => this.position(this.handle(place), corner)),
    );
  }

  /** @param {HTMLElement} handle @param {Corner} corner */
  position(handle, [x, y]) {
    Object.assign(handle.style, { left: `${x * 100}%`, top: `${y * 100}%` });
    return handle;
  }

  /** @param {number} place */
  handle(place) {
    const ariaLabel = this.isLine
      ? ["Start of the line", "End of the line"][place]
      : `Corner ${place + 1}`;
    const handle = h("button", { type: "button", className: "handle", ariaLabel });
    handle.onpointerdown = (event) => {
      event.stopPropagation();
      this.isFirstDrawing &&= this.corners.length < 3;
      this.dragCorner(event, place);
    };
    // A double click is also how people end a polygon, which must not take its last corner away.
    handle.ondblclick = ({ timeStamp }) =>
      timeStamp - this.lastAddedAt > DOUBLE_CLICK_MS && this.removeCorner(place);
    handle.onkeydown = (event) => {
      const [arrow, [x, y]] = [ARROWS[event.key], this.corners[place]];
      const step = event.shiftKey ? 10 * KEY_STEP : KEY_STEP;
      if (arrow) this.move(place, [inside(x + arrow.x * step), inside(y + arrow.y * step)]);
      else if (["Delete", "Backspace"].includes(event.key)) this.removeCorner(place);
      else return;
      event.preventDefault();
    };
    return handle;
  }
}
