// A run's members as dots, placed by the two directions in which they differ most.

import { div, h } from "./dom.js";

/** Neighbouring numbers get hues far apart. @param {HTMLElement} element @param {number} group */
export function tintAs(element, group) {
  element.style.setProperty("--tint", `hsl(${(group * 137.5 + 170) % 360} 70% 50%)`);
  return element;
}

/**
 * @param {Member[]} members @param {Group[]} leaders one for each set of merged groups
 * @param {(group: number) => Group} leaderOf @param {(group: number) => void} choose
 */
export function map(members, leaders, leaderOf, choose) {
  const along = (/** @type {"x" | "y"} */ axis) => {
    const values = [...members, ...leaders].map((it) => it[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return (/** @type {Point} */ it) => `${5 + (90 * (it[axis] - low)) / (high - low || 1)}%`;
  };
  const [left, top] = [along("x"), along("y")];
  /** @param {HTMLElement} element @param {Point} point @param {Group | null} group */
  function put(element, point, group) {
    Object.assign(element.style, { left: left(point), top: top(point) });
    return group && !group.dismissed ? tintAs(element, group.group) : element;
  }
  const dot = (/** @type {Member} */ it) =>
    put(h("i", { className: "dot" }), it, it.group === null ? null : leaderOf(it.group));
  const pin = (/** @type {Group} */ it) =>
    put(
      h(
        "button",
        { ariaLabel: `Show group ${it.group}`, onclick: () => choose(it.group) },
        it.group,
      ),
      it,
      it,
    );
  return div("map", members.map(dot), leaders.map(pin));
}
