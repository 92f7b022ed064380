// Rules' lines and polygons, as they are drawn on a picture.

import { svg } from "../core/dom.js";

/** The height of the drawing. Its width follows from the picture's shape. */
const HEIGHT = 1000;
const ARROW = 90;
/** @type {Corner[]} */
const WHOLE_PICTURE = [
  [0, 0],
  [1, 0],
  [1, 1],
  [0, 1],
];

/** @param {RuleFields} rule @param {string} [caption] @returns {Shape[]} */
export function shapesOf(rule, caption) {
  const tone = toneOf(rule);
  if (rule.line) return [{ isLine: true, corners: rule.line, tone, caption }];
  const polygons = rule.require?.map((requirement) => requirement.polygon) ?? [rule.polygon];
  const drawn = polygons.filter((polygon) => polygon != null);
  if (!drawn.length)
    return [{ isLine: false, corners: WHOLE_PICTURE, tone: `${tone} whole`, caption }];
  return drawn.map((corners, place) => ({
    isLine: false,
    corners,
    tone,
    caption: place === 0 ? caption : undefined,
  }));
}

/** @param {RuleFields} rule */
function toneOf({ active, state }) {
  if (active === false) return "paused";
  if (state?.open || state?.verdict === "fail") return "alarm";
  return state?.verdict === "pass" ? "pass" : "watching";
}

/** @param {Shape[]} shapes @param {number} aspect the picture's width over its height */
export function drawShapes(shapes, aspect) {
  const width = HEIGHT * aspect;
  /** @param {Shape} shape */
  function draw({ isLine, corners, tone }) {
    const points = corners.map(([x, y]) => ({ x: x * width, y: y * HEIGHT }));
    const outline = `M${points.map(({ x, y }) => `${x} ${y}`).join("L")}`;
    const d = isLine ? outline + arrow(points) : `${outline}Z`;
    return svg(
      "g",
      { class: `shape ${isLine ? "line" : "polygon"} ${tone}` },
      svg("path", { d, class: "halo" }),
      svg("path", { d }),
    );
  }
  const drawable = shapes.filter(({ corners }) => corners.length > 1);
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${HEIGHT}`, "aria-hidden": "true" },
    drawable.map(draw),
  );
}

/**
 * It points forward: to the right, for a line that is drawn from top to bottom.
 * @param {Point[]} ends
 */
function arrow([from, to]) {
  const length = Math.hypot(to.x - from.x, to.y - from.y) || 1;
  const along = { x: (to.x - from.x) / length, y: (to.y - from.y) / length };
  /** @param {number} ahead @param {number} aside */
  const at = (ahead, aside) => {
    const x = (from.x + to.x) / 2 + ARROW * (along.y * ahead + along.x * aside);
    const y = (from.y + to.y) / 2 + ARROW * (-along.x * ahead + along.y * aside);
    return `${x} ${y}`;
  };
  return `M${at(0, 0)}L${at(1, 0)}M${at(0.65, -0.3)}L${at(1, 0)}L${at(0.65, 0.3)}`;
}

/** The box that a shape's caption stands at, in fractions. @param {Shape} shape @returns {Rect} */
export function anchorOf({ corners }) {
  const [[x, y]] = corners.toSorted((one, other) => one[1] - other[1] || one[0] - other[0]);
  return { x0: x, y0: y, x1: x, y1: y };
}
