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

/**
 * An application's zones in the pixels of a picture, as camgate places them.
 * @param {Pick<Application, "zones" | "zones_drawn_on">} application
 * @param {Dimensions} picture
 */
export function zonesOn({ zones, zones_drawn_on }, picture) {
  if (!zones_drawn_on || !hasShapeOf(picture, zones_drawn_on)) return zones;
  const across = picture.image_width / zones_drawn_on.width;
  const down = picture.image_height / zones_drawn_on.height;
  return zones.map(({ x0, y0, x1, y1 }) => ({
    x0: Math.round(x0 * across),
    y0: Math.round(y0 * down),
    x1: Math.round(x1 * across),
    y1: Math.round(y1 * down),
  }));
}

/** @param {Dimensions} picture @returns {Size} */
export const sizeOf = ({ image_width, image_height }) => ({
  width: image_width,
  height: image_height,
});

/** @param {Dimensions} picture @param {Size} size */
export const hasShapeOf = ({ image_width, image_height }, { width, height }) =>
  Math.abs(image_width / width / (image_height / height) - 1) < 0.01;
