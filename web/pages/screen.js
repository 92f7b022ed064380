// One rule across a whole screen, to be read from the line. It never shows a pass that it is not
// sure of.

import { path, to } from "../core/address.js";
import { get } from "../core/api.js";
import { catalog, inputName } from "../core/catalog.js";
import { button } from "../core/controls.js";
import { div, fill, h, link, messageOf, refill, worded } from "../core/dom.js";
import { count, moment } from "../core/format.js";
import { pause } from "../core/refresh.js";
import { showOccurrence } from "../parts/occurrence-tiles.js";
import { Picture } from "../parts/picture.js";
import { SERIES, Today, VERDICTS, whyBlind, wordFor } from "../parts/standing.js";

/** @typedef {{ word: string, tone: string, lines: string[] }} Reading */

const SECONDS_BETWEEN_LOOKS = 0.3;
/** With no answer for this long, what is shown may no longer be true. */
const STALE_MS = 3000;

/**
 * With the occurrence that it is about, if it is about one.
 * @param {Rule} rule
 * @param {Totals} today
 * @returns {Reading & { last?: Occurrence }}
 */
function readingOf(rule, today) {
  let [word, tone] = wordFor(rule);
  let last = rule.last_occurrence ?? undefined;
  // The next part may follow a reject at once.
  if (rule.recent_reject?.verdict && ["Pass", "Waiting"].includes(word)) {
    last = rule.recent_reject;
    [word, tone] = VERDICTS[rule.recent_reject.verdict];
  }
  const when = last
    ? [[last.external_media_id, moment(last.started_at)].filter(Boolean).join(" · ")]
    : [];
  if (rule.state?.problem) return { word, tone, lines: [rule.state.problem] };
  if (word === "Counting")
    return { word: count(today.total), tone: "", lines: ["Crossings today"], last };
  if (word === "Alarm") return { word, tone, lines: when, last };
  if (last?.verdict && VERDICTS[last.verdict][0] === word)
    return { word, tone, lines: [...last.reasons, ...when], last };
  /** @type {Record<string, string | null>} */
  const causes = {
    "No picture": whyBlind(rule),
    "Off hours": "This is outside the rule's schedule.",
    Waiting: "The next part will be shown here.",
  };
  return { word, tone, lines: [causes[word] ?? ""] };
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function screen({ id, signal }) {
  /** @type {Rule} */
  const { name, input_subject } = await get(path`/1/rules/${id}`);
  const [verdict, totals] = [h("div", { className: "verdict", role: "status" }), div("totals")];
  const evidence = div("evidence");
  const panel = div("screen", verdict, evidence, totals);
  const today = new Today();
  /** @type {string | undefined} */
  let shownId;

  /** @param {Reading} reading */
  function display({ word, tone, lines }) {
    panel.className = `screen ${tone}`;
    refill(
      verdict,
      h("strong", {}, word),
      lines.map((line) => h("p", {}, worded(line))),
    );
  }
  /** @param {string} cause */
  const displayNothing = (cause) => display({ word: "Unknown", tone: "unknown", lines: [cause] });

  async function look() {
    const limit = AbortSignal.timeout(STALE_MS);
    /** @type {[Rule, List<Source>]} */
    const [rule, sources] = await Promise.all([
      get(path`/1/rules/${id}`, limit),
      get("/1/sources", limit),
    ]);
    Object.assign(catalog, { rules: [rule], sources: sources.data });
    const counted = await today.of(rule);
    const { last, ...reading } = readingOf(rule, counted);
    display(reading);
    const figure = (/** @type {(typeof SERIES)["zone"][number]} */ [part, words]) =>
      div(`total ${part}`, h("strong", {}, count(counted[part])), `${words} today`);
    refill(totals, SERIES[rule.type].map(figure));
    if (last?.occurrence_id === shownId) return;
    // Two passes in a row would look like one.
    if (shownId && last) verdict.animate({ opacity: [0.2, 1] }, 300);
    shownId = last?.occurrence_id;
    // A picture of its own, so that the last part's is never beside this one's verdict.
    const picture = last && new Picture("The last occurrence");
    fill(evidence, picture?.stage);
    if (picture && last) showOccurrence(picture, last, 1334);
  }
  async function follow() {
    while (!signal.aborted) {
      const watchdog = setTimeout(() => displayNothing("camgate does not answer."), STALE_MS);
      await look().catch((error) => displayNothing(messageOf(error)));
      clearTimeout(watchdog);
      await pause(SECONDS_BETWEEN_LOOKS, signal);
    }
  }
  follow();

  signal.addEventListener("abort", () => document.fullscreenElement && document.exitFullscreen());
  const actions = [
    document.fullscreenEnabled &&
      button("Hide the browser", () => document.documentElement.requestFullscreen()),
    link(to("occurrences", null, { rule: id }), "Close", "button"),
  ];
  return {
    title: `${name} · ${inputName(input_subject)}`,
    actions,
    content: panel,
    fillsScreen: true,
  };
}
