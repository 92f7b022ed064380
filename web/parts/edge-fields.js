// What an application measures its offsets from.

import { choice, field, numberInput } from "../core/controls.js";
import { fill } from "../core/dom.js";

const PIXEL = "pixel";

/** @type {Record<string, [string, string][] | undefined>} */
const EDGES = {
  offset_x: [
    ["left", "The left edge"],
    ["right", "The right edge"],
    [PIXEL, "A column of pixels"],
  ],
  offset_y: [
    ["top", "The top edge"],
    ["bottom", "The bottom edge"],
    [PIXEL, "A row of pixels"],
  ],
};

export class EdgeFields {
  /** @param {Edge | null | undefined} saved */
  constructor(saved) {
    this.saved = typeof saved === "number" ? PIXEL : saved;
    this.edge = choice([]);
    this.pixel = numberInput(typeof saved === "number" ? saved : null, { required: true });
    this.edgeField = field(
      "Measures from",
      this.edge,
      "Of the picture, or of the box it is given.",
    );
    this.pixelField = field("At pixel", this.pixel, "Counted from the picture's left or top.");
    this.element = [this.edgeField, this.pixelField];
    this.edge.onchange = () => this.showPixel();
  }

  /** @param {string} type */
  follow(type) {
    const edges = EDGES[type] ?? [];
    fill(this.edge, [...choice(edges).options]);
    this.edge.selectedIndex = Math.max(
      edges.findIndex(([edge]) => edge === this.saved),
      0,
    );
    this.edgeField.hidden = !edges.length;
    this.showPixel();
  }

  showPixel() {
    // A field that is only hidden would still be required.
    this.pixelField.hidden = this.pixel.disabled = this.edge.value !== PIXEL;
  }

  value() {
    return this.edge.value === PIXEL ? this.pixel.valueAsNumber : this.edge.value || null;
  }
}
