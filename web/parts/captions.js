// Finding each caption a place near its box, inside the picture and clear of the others.

const HEIGHT = 19;
const PADDING = 12;
const FONT = "600 12px system-ui, sans-serif";
const ruler = document.createElement("canvas").getContext("2d");

/** @param {Rect} one @param {Rect} other */
const touch = (one, other) =>
  one.x0 < other.x1 && other.x0 < one.x1 && one.y0 < other.y1 && other.y0 < one.y1;

/**
 * Earlier captions get the better places. One that finds no room gets none.
 * @param {{ text: string, box: Rect }[]} captions in screen pixels
 * @param {number} width @param {number} height of the picture
 * @returns {(Rect | undefined)[]}
 */
export function arrange(captions, width, height) {
  if (!ruler) return [];
  ruler.font = FONT;
  /** @type {Rect[]} */
  const taken = [];
  return captions.map(({ text, box }) => {
    const length = Math.min(Math.ceil(ruler.measureText(text).width) + PADDING, width);
    const tops = [box.y0 - HEIGHT, box.y0, box.y1, box.y1 - HEIGHT, box.y0 + HEIGHT];
    for (const top of tops.filter((top) => top >= 0 && top + HEIGHT <= height)) {
      for (const left of [box.x0, box.x1 - length]) {
        const x0 = Math.max(0, Math.min(left, width - length));
        const place = { x0, y0: top, x1: x0 + length, y1: top + HEIGHT };
        if (taken.some((other) => touch(place, other))) continue;
        taken.push(place);
        return place;
      }
    }
    return undefined;
  });
}
