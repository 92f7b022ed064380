// The chain from cameras through applications to rules, as boxes and arrows.

import { to } from "../core/address.js";
import {
  applicationName,
  applicationsAfter,
  catalog,
  inputName,
  inputs,
  ruleName,
  subjectName,
} from "../core/catalog.js";
import { div, fill, h, hint, link, svg } from "../core/dom.js";
import { listed } from "../core/format.js";
import { icon } from "../core/icons.js";
import { describeRule } from "./standing.js";

/**
 * @param {import("../core/icons.js").IconName} kind
 * @param {string} name
 * @param {string} detail
 * @param {string | false | undefined} href
 * @param {boolean} isOn
 */
function node(kind, name, detail, href, isOn) {
  const content = [
    icon(kind),
    div("", h("strong", {}, name), h("small", {}, isOn ? detail : "Paused")),
  ];
  const className = isOn ? "node" : "node paused";
  return href ? link(href, content, className) : div(className, content);
}

/**
 * The applications whose results `application` looks at.
 * @param {Application} application
 * @param {Application[]} among
 */
const feedersOf = (application, among) =>
  among.filter((other) =>
    other.output_subjects.some((uid) => application.input_subjects.includes(uid)),
  );

/**
 * 0 for one that is given whole pictures. Chains have no cycles.
 * @param {Application} application
 * @param {Application[]} among
 * @returns {number}
 */
const stepOf = (application, among) =>
  Math.max(-1, ...feedersOf(application, among).map((feeder) => stepOf(feeder, among))) + 1;

/** @param {string} uid */
function inputNode(uid) {
  const sources = catalog.sources.filter((source) => source.subject_uid === uid);
  const [first] = sources;
  let detail = "Nothing has been sent to it";
  if (first) detail = first.network_camera_id ? "Network camera" : "Posts its pictures";
  if (sources.length > 1) detail = listed(sources.map((source) => source.name));
  const isOn = !first || sources.some((source) => source.state !== "off");
  return node("camera", inputName(uid), detail, first && to("camera", first.source_id), isOn);
}

/** @param {Application} application @param {boolean} isAdmin */
function applicationNode({ application_id: id, input_subjects, model_id, active }, isAdmin) {
  const boxes = input_subjects.filter((uid) => !inputs().includes(uid)).map(subjectName);
  const detail = `${model_id ?? "No model"}${boxes.length ? ` on each ${listed(boxes, 2)}` : ""}`;
  return node("model", applicationName(id), detail, isAdmin && to("application", id), active);
}

/** The applications that find what a rule watches. @param {Rule} rule */
function findersFor({ input_subject, subjects, require }) {
  const watched = require?.map((requirement) => requirement.subject_uid) ?? subjects ?? [];
  return applicationsAfter(input_subject).filter(
    ({ output_subjects }) =>
      !watched.length || output_subjects.some((uid) => watched.includes(uid)),
  );
}

/** @param {boolean} isAdmin @param {Source} [only] the whole gateway unless given */
export function diagram(isAdmin, only) {
  const uids = only ? [only.subject_uid] : inputs();
  const applications = only ? applicationsAfter(only.subject_uid) : catalog.applications;
  const rules = catalog.rules.filter((rule) => uids.includes(rule.input_subject));
  if (!uids.length && !applications.length) return hint("There is nothing to show yet.");

  const cameraNodes = new Map(uids.map((uid) => [uid, inputNode(uid)]));
  const applicationNodes = new Map(applications.map((it) => [it, applicationNode(it, isAdmin)]));
  /** @type {[Element | undefined, Element][]} */
  const arrows = [];
  /** @type {Element[][]} */
  const steps = [];
  for (const [application, element] of applicationNodes) {
    (steps[stepOf(application, applications)] ??= []).push(element);
    for (const uid of application.input_subjects) arrows.push([cameraNodes.get(uid), element]);
    for (const feeder of feedersOf(application, applications))
      arrows.push([applicationNodes.get(feeder), element]);
  }
  const ruleNodes = rules.map((rule) => {
    const { rule_id: id, type, input_subject, active } = rule;
    const detail = only ? describeRule(rule) : `On ${inputName(input_subject)}`;
    const element = node(type, ruleName(id), detail, isAdmin && to("rule", id), active);
    for (const finder of findersFor(rule)) arrows.push([applicationNodes.get(finder), element]);
    return element;
  });

  const columns = [[...cameraNodes.values()], ...steps, ruleNodes].filter((nodes) => nodes.length);
  const legs = arrows.flatMap(([from, target]) => (from ? route(columns, from, target) : []));
  const lines = svg("svg", { class: "arrows", "aria-hidden": "true" });
  const element = div(
    "diagram",
    lines,
    columns.map((nodes) => div("step", nodes)),
  );
  const draw = () =>
    fill(
      lines,
      legs.map(([from, target]) => arrow(element, from, target)),
    );
  new ResizeObserver(draw).observe(element);
  // On a phone it is wider than the screen.
  return h("div", { className: "scrolling", tabIndex: 0 }, element);
}

/** For each box, the lanes that its arrows take, by column. @type {WeakMap<Element, Element[]>} */
const LANES = new WeakMap();

/**
 * An arrow that passes a column gets a lane of its own there. Behind a box, it would seem to come from it.
 * @param {Element[][]} columns @param {Element} from @param {Element} target @returns {[Element, Element][]}
 */
function route(columns, from, target) {
  const [first, last] = [from, target].map((it) =>
    columns.findIndex((nodes) => nodes.includes(it)),
  );
  const lanes = LANES.get(from) ?? [];
  LANES.set(from, lanes);
  const stops = [from];
  for (let column = first + 1; column < last; column++) {
    if (!lanes[column]) columns[column].push((lanes[column] = div("lane")));
    stops.push(lanes[column]);
  }
  return stops.map((stop, place) => [stop, stops[place + 1] ?? target]);
}

/** @param {Element} frame @param {Element} from @param {Element} target */
function arrow(frame, from, target) {
  const [origin, start, end] = [frame, from, target].map((it) => it.getBoundingClientRect());
  const [x0, y0] = [start.right - origin.x, start.y + start.height / 2 - origin.y];
  const [x1, y1] = [end.left - origin.x, end.y + end.height / 2 - origin.y];
  const middle = (x0 + x1) / 2;
  const ending = target.matches(".lane") ? `h${end.width}` : "m-6 -4l6 4l-6 4";
  return svg("path", { d: `M${x0} ${y0}C${middle} ${y0} ${middle} ${y1} ${x1} ${y1}${ending}` });
}
