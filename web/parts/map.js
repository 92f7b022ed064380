// A run's members as dots, with those that look alike near each other.

import { div, h } from "../core/dom.js";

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
  /** @param {"x" | "y"} axis */
  function along(axis) {
    const values = [...members, ...leaders].map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return (/** @type {Point} */ point) => `${8 + (84 * (point[axis] - low)) / (high - low || 1)}%`;
  }
  const [left, top] = [along("x"), along("y")];
  /** @param {HTMLElement} element @param {Point} point @param {Group | null} group */
  function put(element, point, group) {
    Object.assign(element.style, { left: left(point), top: top(point) });
    return group && !group.dismissed ? tintAs(element, group.group) : element;
  }
  /** @param {Member} member */
  const dot = (member) =>
    put(
      h("i", { className: "dot" }),
      member,
      member.group === null ? null : leaderOf(member.group),
    );
  /** @param {Group} leader */
  function pin(leader) {
    const properties = {
      ariaLabel: `Show group ${leader.group}`,
      onclick: () => choose(leader.group),
    };
    return put(h("button", properties, leader.group), leader, leader);
  }
  return div("map", members.map(dot), leaders.map(pin));
}
