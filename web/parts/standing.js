// How sources and rules stand, in words.

import { path, query } from "../core/address.js";
import { get } from "../core/api.js";
import { catalog, subjectName } from "../core/catalog.js";
import { badge } from "../core/dom.js";
import { count, counted, listed, midnight, moment } from "../core/format.js";

/** @type {Record<Source["state"], [string, string]>} */
const SOURCE_STATES = {
  streaming: ["Live", "good"],
  posting: ["Posting", "good"],
  stalled: ["Stalled", "warning"],
  connecting: ["Connecting", ""],
  waiting: ["Waiting", ""],
  quiet: ["Quiet", "warning"],
  off: ["Paused", ""],
  failing: ["Failing", "bad"],
};
/** @type {Record<Verdict, [string, string]>} */
export const VERDICTS = {
  pass: ["Pass", "good"],
  fail: ["Fail", "bad"],
  error: ["Error", "warning"],
};

/** @param {Source} source */
export function sourceBadge({ state, mode }) {
  if (state === "streaming" && mode === "resting") return badge("Resting", "good");
  if (state === "streaming" && mode === "key_frames") return badge("Key frames only", "warning");
  return badge(...SOURCE_STATES[state]);
}

/** Why its picture is missing or old, if it is. @param {Source} source */
export function whyNotLive({ state, error, last_picture_at }) {
  if (state === "failing") return error;
  if (state === "off") return "This camera is paused.";
  if (state === "stalled") return "Its pictures have stopped coming.";
  if (state === "connecting") return "Connecting…";
  if (state === "waiting") return "It has sent no picture yet.";
  return state === "quiet" && last_picture_at ? `Last picture: ${moment(last_picture_at)}` : null;
}

/** Why a rule that works is shown nothing now, if that is so. @param {Rule} rule */
export function whyBlind({ type, continuous, input_subject }) {
  const own = catalog.sources.filter((source) => source.subject_uid === input_subject);
  if (!own.length) return "No camera sends to it.";
  const stalled = own.find((source) => source.state === "stalled");
  if (stalled) return `${stalled.name}: ${whyNotLive(stalled)}`;
  // A trigger takes a picture with a paused camera too.
  const isTriggered = type === "inspection" && !continuous;
  const works = (/** @type {Source} */ { state }) =>
    ["streaming", "posting"].includes(state) || (isTriggered && state === "off");
  return own.some(works) ? null : whyNotLive(own[0]);
}

/**
 * A rule in one word, with its colour. It is good only if the rule is looking now.
 * @param {Rule} rule
 * @returns {[string, string]}
 */
export function wordFor(rule) {
  const { active, type, state, is_scheduled } = rule;
  if (!active) return ["Paused", ""];
  if (state?.problem) return VERDICTS.error;
  if (state?.open) return ["Alarm", "bad"];
  if (!is_scheduled) return ["Off hours", ""];
  if (state?.verdict === "error") return VERDICTS.error;
  if (whyBlind(rule)) return ["No picture", ""];
  if (type === "zone") return ["Clear", "good"];
  if (type === "line") return ["Counting", "good"];
  return state?.verdict ? VERDICTS[state.verdict] : ["Waiting", ""];
}

/** What a rule watches for. @param {RuleFields} rule */
export function describeRule({ type, subjects, require, min_seconds, max_count }) {
  const things = subjects?.length ? listed(subjects.map(subjectName)) : "anything";
  if (type === "line") return `Counts ${things} across a line`;
  if (type === "inspection") {
    return `Checks ${listed((require ?? []).map((it) => subjectName(it.subject_uid)))}`;
  }
  const lasting = min_seconds ? ` for ${min_seconds} s` : "";
  return `${max_count === 0 ? "Empty of" : "Watches for"} ${things}${lasting}`;
}

/**
 * The parts that a type's totals have, each with its words and its colour.
 * @type {Record<RuleType, [keyof Totals, string, string][]>}
 */
export const SERIES = {
  zone: [["total", "Alarms", "first"]],
  line: [
    ["forward", "Forward", "first"],
    ["backward", "Backward", "second"],
  ],
  inspection: [
    ["pass", "Pass", "good"],
    ["fail", "Fail", "bad"],
    ["error", "Error", "warning"],
  ],
};

/** Short enough for a caption. @param {Rule} rule @param {Totals} totals */
export function totalsInBrief({ type }, totals) {
  if (type === "zone") return counted(totals.total, "alarm");
  if (type === "line") return `${count(totals.forward)} forward, ${count(totals.backward)} back`;
  const errors = totals.error ? `, ${counted(totals.error, "error")}` : "";
  return `${count(totals.pass)} pass, ${count(totals.fail)} fail${errors}`;
}

/** Today's totals, which are asked for again only when a rule has counted something. */
export class Today {
  /** @type {Map<string, { asOf: string, totals: Totals }>} */
  known = new Map();

  /** @param {Rule} rule @returns {Promise<Totals>} */
  async of({ rule_id, state }) {
    const [start, known] = [midnight(), this.known.get(rule_id)];
    const asOf = `${start} ${JSON.stringify(state?.totals)}`;
    if (known?.asOf === asOf) return known.totals;
    const { totals } = await get(
      path`/1/rules/${rule_id}/counts` + query({ by: "day", start, end: midnight(-1) }),
    );
    this.known.set(rule_id, { asOf, totals });
    return totals;
  }
}
