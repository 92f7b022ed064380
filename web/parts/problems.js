// The status's problems, above every page, each with what to do about it.

import { present, query, to } from "../core/address.js";
import { get, Refusal, remove } from "../core/api.js";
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

/** @param {Problem} problem @param {User} user @param {() => Promise<void>} refresh */
function row({ topic, message, advice, can_be_dismissed }, { isAdmin }, refresh) {
  const [kind, id] = topic.split("/");
  const [page, words] = PLACES[kind] ?? [];
  const canMend = page && (isAdmin || !["rule", "application"].includes(page));
  const dismiss = () => remove(`/1/status/problems${query({ topic })}`).then(refresh);
  return div(
    "problem advised",
    icon("warning"),
    div(
      "",
      h("p", {}, worded(message)),
      h("p", { className: "advice" }, worded(advice), " ", canMend && link(to(page, id), words)),
    ),
    isAdmin && can_be_dismissed && button("Dismiss", dismiss, "quiet"),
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
    const rows = shown.map((problem) => row(problem, user, refresh));
    refill(strip, rows, more > 0 && button(words, toggle, "quiet"));
  }
  async function refresh() {
    // A screen at the line shows only what concerns that line.
    const { page, id } = present();
    const address = `/1/status/problems${query({ rule_id: page === "screen" && id })}`;
    try {
      problems = (await get(address, AbortSignal.timeout(PATIENCE_MS))).data;
      document.body.classList.remove("out-of-date");
    } catch (error) {
      // The screen itself says that its rule is gone.
      if (error instanceof Refusal && error.status === 404) return refill(strip);
      const advice = "What this page shows is out of date.";
      problems = [{ topic: "console", message: messageOf(error), advice }];
      document.body.classList.add("out-of-date");
    }
    draw();
  }
  keepFresh(3, signal, refresh);
  addEventListener("hashchange", refresh, { signal });
  return strip;
}
