// The parts of a rule's form. Each gives its element, and the fields that it stands for.

import { findableIn, subjectName, subjectOptions } from "../core/catalog.js";
import {
  checkbox,
  Chips,
  choice,
  field,
  group,
  linesIn,
  linesInput,
  numberIn,
  numberInput,
  suggest,
  textInput,
  tick,
} from "../core/controls.js";
import { div, folded } from "../core/dom.js";
import { ShapeEditor } from "./shape-editor.js";

/** @typedef {import("./picture.js").Picture} Picture */

const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

/** @param {Picture} picture @param {boolean} isLine @param {Corner[] | null | undefined} corners */
function drawOn(picture, isLine, corners) {
  const show = () => picture.setShapes([{ isLine, corners: editor.corners, tone: "watching" }]);
  const editor = new ShapeEditor(picture, isLine, corners ?? [], show);
  show();
  return editor;
}

/** Null for none, which is the whole picture. @param {Corner[]} corners */
export function finishedPolygon(corners) {
  if (corners.length === 1 || corners.length === 2)
    throw new Error("An area needs three corners or more.");
  return corners.length ? corners : null;
}

/** @param {RuleFields} rule @param {"bottom" | "centre"} usualAnchor */
function thingFields({ subjects = [], input_subject, anchor }, usualAnchor) {
  const things = new Chips(subjects, subjectName);
  const point = choice(
    [
      ["centre", "Its centre"],
      ["bottom", "Where it stands"],
    ],
    anchor ?? usualAnchor,
  );
  const options = subjectOptions(findableIn(input_subject));
  return {
    what: things.chosenFrom("What counts", options, "With none, all that is found counts."),
    where: field("A thing is at", point),
    values: () => ({ subjects: things.values, anchor: point.value }),
  };
}

/** @param {RuleFields} rule @param {Picture} picture @returns {RulePart} */
export function lineFields(rule, picture) {
  const [editor, things] = [drawOn(picture, true, rule.line), thingFields(rule, "centre")];
  function values() {
    if (editor.corners.length < 2) throw new Error("Draw the line on the picture first.");
    return { ...things.values(), line: editor.corners };
  }
  return { element: [things.what, things.where], tools: editor.tools, values };
}

/** @param {RuleFields} rule @param {Picture} picture @returns {RulePart} */
export function zoneFields(rule, picture) {
  const [editor, things] = [drawOn(picture, false, rule.polygon), thingFields(rule, "bottom")];
  const counts = countFields(rule);
  const seconds = numberInput(rule.min_seconds ?? 0, { step: "any", required: true });
  const gap = numberInput(rule.max_gap_seconds ?? 300, { step: "any", required: true });
  const element = [
    things.what,
    group("Alarm when the zone holds", counts.element),
    field("For at least this many seconds", seconds),
    folded(
      "More about the zone",
      things.where,
      field("Longest gap, in seconds", gap, "The alarm ends if no picture comes for this long."),
    ),
  ];
  const values = () => ({
    ...things.values(),
    ...counts.values(),
    polygon: finishedPolygon(editor.corners),
    min_seconds: seconds.valueAsNumber,
    max_gap_seconds: gap.valueAsNumber,
  });
  return { element, tools: editor.tools, values };
}

/** @param {{ min_count?: number, max_count?: number | null }} counts */
export function countFields({ min_count, max_count }) {
  const least = numberInput(min_count ?? (max_count === 0 ? 0 : 1), { required: true });
  const most = numberInput(max_count, { placeholder: "Any" });
  // "At most 0" is how to ask for none, which a least count of 1 would contradict.
  let wasNone = max_count === 0;
  most.onchange = () => {
    const isNone = most.value === "0";
    if (isNone !== wasNone) least.value = isNone ? "0" : "1";
    wasNone = isNone;
  };
  return {
    element: div("pair", field("At least", least), field("At most", most)),
    values: () => ({ min_count: least.valueAsNumber, max_count: numberIn(most) }),
  };
}

/** @param {RuleFields} rule @returns {RulePart} */
export function scheduleFields({ schedule, active }) {
  const isActive = checkbox(active ?? true);
  const windows = textInput(schedule?.windows?.join(", "), { placeholder: "22:00-06:00" });
  const isOn = (/** @type {string} */ day) =>
    Boolean(schedule?.days?.some((given) => given.toLowerCase().startsWith(day.toLowerCase())));
  const days = DAYS.map((day) => checkbox(isOn(day)));
  // The gateway's own zone is often UTC, which is not the time that a person here means.
  const here = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const zone = textInput(schedule ? schedule.timezone : here, { placeholder: "The gateway's" });
  const element = folded(
    "When it applies",
    tick("The rule is on", isActive),
    field("Hours", windows, "Separate several with commas. With none, all day."),
    group(
      "Days; with none, every day",
      div(
        "row",
        DAYS.map((day, place) => tick(day, days[place])),
      ),
    ),
    field("Time zone", zone),
    suggest(zone, Intl.supportedValuesOf("timeZone")),
  );
  element.open = Boolean(schedule) || active === false;
  function values() {
    const edited = {
      windows: windows.value
        .split(",")
        .map((span) => span.trim())
        .filter(Boolean),
      days: DAYS.filter((_, place) => days[place].checked).map((day) => day.toLowerCase()),
      timezone: zone.value.trim() || null,
    };
    const isAlways = !edited.windows.length && !edited.days.length;
    return { active: isActive.checked, schedule: isAlways ? null : edited };
  }
  return { element, values };
}

/** @param {RuleFields} rule @returns {RulePart} */
export function outputFields({ post_urls = [], modbus_unit }) {
  const urls = linesInput(post_urls);
  const unit = numberInput(modbus_unit, { min: "1", max: "255" });
  const element = folded(
    "Who is told",
    field("Webhooks", urls, "One address to a line. Each occurrence is posted to them."),
    field("Modbus unit", unit, "The unit that a PLC reads this rule at."),
  );
  element.open = post_urls.length > 0 || Boolean(modbus_unit);
  return { element, values: () => ({ post_urls: linesIn(urls), modbus_unit: numberIn(unit) }) };
}
