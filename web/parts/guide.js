// The three steps from an empty gateway to its first rule.

import { to } from "../core/address.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button } from "../core/controls.js";
import { cardWith, div, h, hint, link } from "../core/dom.js";
import { listed } from "../core/format.js";
import { icon } from "../core/icons.js";

const HIDDEN = "guide hidden";

/**
 * @param {{ title: string, isDone: boolean, text: string, action: Child }} step
 * @param {number} place
 */
const stepItem = ({ title, isDone, text, action }, place) =>
  h(
    "li",
    { className: isDone ? "done" : "" },
    div("number", isDone ? [icon("check"), div("unseen", "Done")] : place + 1),
    div("stack", h("h3", {}, title), hint(text), action && div("row", action)),
  );

/** It goes away once there is a rule. */
export function guide() {
  const { sources, rules } = catalog;
  if (sources.length && (rules.length || localStorage.getItem(HIDDEN))) return null;
  const watched = sources.find((source) => source.applications.length);
  const steps = [
    {
      title: "Add a camera",
      isDone: sources.length > 0,
      text: "camgate fetches a stream or snapshots, or the camera posts its pictures.",
      action: !sources.length && link(to("add-camera"), "Add the first camera", "button primary"),
    },
    {
      title: "Choose a model",
      isDone: Boolean(watched),
      text: watched
        ? `The application ${listed(watched.applications.map(applicationName))} looks at ${watched.name}. Parts of your own are learnt from a few pictures.`
        : "The built-in model knows people, vehicles and other everyday things. Parts of your own are learnt from a few pictures.",
      action: [
        link(to("new-job", null, { source: sources[0]?.source_id }), "Learn your parts", "button"),
        link(to("models"), "Upload a model", "button"),
      ],
    },
    {
      title: "Draw a rule",
      isDone: false,
      text: "A rule turns what is found into an alarm, a count, or a pass or fail.",
      action: watched && link(to("camera", watched.source_id), "Draw a rule", "button primary"),
    },
  ];
  const hide = () => localStorage.setItem(HIDDEN, "yes");
  return cardWith(
    "Three steps to a first result",
    sources.length > 0 && button("Hide", hide, "quiet"),
    h("ol", { className: "steps" }, steps.map(stepItem)),
  );
}
