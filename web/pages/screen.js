// One rule across a whole screen, to be read from the line. It never shows a pass that it is not sure of.

import { path, query, to } from "../core/address.js";
import { get } from "../core/api.js";
import { catalog, inputName } from "../core/catalog.js";
import { button } from "../core/controls.js";
import { div, h, link, messageOf, refill, worded } from "../core/dom.js";
import { count, moment } from "../core/format.js";
import { pause } from "../core/refresh.js";
import { showOccurrence } from "../parts/occurrence-tiles.js";
import { Picture } from "../parts/picture.js";
import { SERIES, Today, VERDICTS } from "../parts/standing.js";

/** @typedef {{ word: string, tone: string, lines: string[] }} Reading */

const SECONDS_BETWEEN_LOOKS = 0.3;
/** With no answer for this long, what is shown may no longer be true. */
const STALE_MS = 3000;

/** @param {Rule} rule @param {Totals} today @param {Occurrence | undefined} last @param {Source[]} sources @returns {Reading} */
function readingOf({ type, active, state, input_subject }, today, last, sources) {
  const failing = sources.find((it) => it.subject_uid === input_subject && it.state === "failing");
  if (!active) return { word: "Paused", tone: "", lines: [] };
  if (state?.problem) return { word: "Error", tone: "warning", lines: [state.problem] };
  if (failing)
    return { word: "No picture", tone: "warning", lines: [`${failing.name}: ${failing.error}`] };
  const when = last
    ? [[last.external_media_id, moment(last.started_at)].filter(Boolean).join(" · ")]
    : [];
  if (type === "line") return { word: count(today.total), tone: "", lines: ["Crossings today"] };
  if (type === "zone") {
    return state?.open
      ? { word: "Alarm", tone: "bad", lines: when }
      : { word: "Clear", tone: "good", lines: [] };
  }
  if (!state?.verdict)
    return { word: "Waiting", tone: "", lines: ["No part has been inspected yet."] };
  const [word, tone] = VERDICTS[state.verdict];
  return { word, tone, lines: last?.verdict === state.verdict ? [...last.reasons, ...when] : [] };
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function screen({ id, signal }) {
  /** @type {Rule} */
  const { name, input_subject } = await get(path`/1/rules/${id}`);
  const [verdict, totals] = [h("div", { className: "verdict", role: "status" }), div("totals")];
  const picture = new Picture("The last occurrence");
  const panel = div("screen", verdict, picture.stage, totals);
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
    /** @type {[Rule, List<Occurrence>, List<Source>]} */
    const [
      rule,
      {
        data: [last],
      },
      sources,
    ] = await Promise.all([
      get(path`/1/rules/${id}`, limit),
      get(`/1/occurrences${query({ rule_id: id, reverse: true, limit: 1 })}`, limit),
      get("/1/sources", limit),
    ]);
    const counted = await today.of(rule);
    display(readingOf(rule, counted, last, sources.data));
    const figure = (/** @type {(typeof SERIES)["zone"][number]} */ [part, words]) =>
      div(`total ${part}`, h("strong", {}, count(counted[part])), `${words} today`);
    refill(totals, SERIES[rule.type].map(figure));
    picture.stage.hidden = !last;
    if (!last || last.occurrence_id === shownId) return;
    // Two passes in a row would look like one.
    if (shownId) verdict.animate({ opacity: [0.2, 1] }, 300);
    shownId = last.occurrence_id;
    catalog.rules = [rule];
    showOccurrence(picture, last, 1334);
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
