// Comparing boxes.

/** Boxes that overlap by this much are of one thing. */
export const SAME_THING = 0.4;

/** @param {Rect | undefined} one @param {Rect | undefined} other */
export const isSameBox = (one, other) =>
  one?.x0 === other?.x0 && one?.y0 === other?.y0 && one?.x1 === other?.x1 && one?.y1 === other?.y1;

/** @param {Rect} box */
const areaOf = ({ x0, y0, x1, y1 }) => Math.max(x1 - x0, 0) * Math.max(y1 - y0, 0);

/** What they share, of all that they cover. @param {Rect} one @param {Rect} other */
export function overlap(one, other) {
  const shared = areaOf({
    x0: Math.max(one.x0, other.x0),
    y0: Math.max(one.y0, other.y0),
    x1: Math.min(one.x1, other.x1),
    y1: Math.min(one.y1, other.y1),
  });
  return shared / (areaOf(one) + areaOf(other) - shared);
}

/** Small boxes go on top, so that each can be reached. @param {Label} one @param {Label} other */
export const largestFirst = (one, other) => areaOf(other.box) - areaOf(one.box);
