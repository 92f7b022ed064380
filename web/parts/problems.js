// The status's problems, above every page, each with what to do about it.

import { to } from "../core/address.js";
import { get } from "../core/api.js";
import { button } from "../core/controls.js";
import { div, h, link, messageOf, refill, worded } from "../core/dom.js";
import { counted } from "../core/format.js";
import { icon } from "../core/icons.js";
import { keepFresh } from "../core/refresh.js";

const SHOWN_AT_FIRST = 2;
const PATIENCE_MS = 10_000;

/**
 * By the first part of a topic, the page where it is mended.
 * @type {Record<string, [string, string]>}
 */
const PLACES = {
  camera: ["camera", "Open the camera"],
  "unused-camera": ["camera", "Open the camera"],
  application: ["application", "Open the application"],
  rule: ["rule", "Open the rule"],
  capture: ["media", "Open the picture"],
  gateway: ["gateway", "Open the gateway"],
};

/** @param {Problem} problem @param {User} user */
function row({ topic, message, advice }, { isAdmin }) {
  const [kind, id] = topic.split("/");
  const [page, words] = PLACES[kind] ?? [];
  const canMend = page && (isAdmin || !["rule", "application"].includes(page));
  return div(
    "problem advised",
    icon("warning"),
    div(
      "",
      h("p", {}, worded(message)),
      h("p", { className: "advice" }, worded(advice), " ", canMend && link(to(page, id), words)),
    ),
  );
}

/** @param {User} user @param {AbortSignal} signal */
export function problemStrip(user, signal) {
  const strip = h("section", { className: "problems", ariaLabel: "Problems" });
  /** @type {Problem[]} */
  let problems = [];
  let showsAll = false;

  function toggle() {
    showsAll = !showsAll;
    draw();
  }
  function draw() {
    const shown = showsAll ? problems : problems.slice(0, SHOWN_AT_FIRST);
    const more = problems.length - SHOWN_AT_FIRST;
    const words = showsAll ? "Show fewer" : `Show ${counted(more, "more problem")}`;
    const rows = shown.map((problem) => row(problem, user));
    refill(strip, rows, more > 0 && button(words, toggle, "quiet"));
  }
  keepFresh(3, signal, async () => {
    try {
      problems = (await get("/1/status/problems", AbortSignal.timeout(PATIENCE_MS))).data;
      document.body.classList.remove("out-of-date");
    } catch (error) {
      const advice = "What this page shows is out of date.";
      problems = [{ topic: "console", message: messageOf(error), advice }];
      document.body.classList.add("out-of-date");
    }
    draw();
  });
  return strip;
}
