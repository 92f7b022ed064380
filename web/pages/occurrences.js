// What happened: each rule's totals as a chart, and its occurrences as tiles.

import { path, query, remember, to } from "../core/address.js";
import { all, download, get, local, Refusal } from "../core/api.js";
import { catalog, inputNameOn, pastInputOptions, ruleName } from "../core/catalog.js";
import {
  attempt,
  button,
  choice,
  endOf,
  field,
  named,
  secondsOf,
  timeInput,
  valuesIn,
} from "../core/controls.js";
import { card, div, empty, fill, hint, link, problem, refill } from "../core/dom.js";
import { counted, listed, midnight } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { chart, legend } from "../parts/chart.js";
import { OccurrenceTiles } from "../parts/occurrence-tiles.js";
import { SERIES } from "../parts/standing.js";

/** @typedef {Record<string, string | undefined>} Filter */

const PAGE = 24;
const MOST_CHARTS = 4;
const MOST_BARS = 200;
/** A page looks at a bounded number of rows, so under a rare filter several may be empty. */
const MOST_EMPTY_PAGES = 20;

/** @param {Visit} visit @returns {Promise<Page>} */
export async function occurrences({ fields, signal, isTenant }) {
  /** @type {Gateway[]} */
  const gateways = isTenant ? await all("/1/gateways") : [];
  /** @param {string} any @param {[string, string][]} options @param {string} name */
  const filterBy = (any, options, name) => choice([["", any], ...options], fields[name]);
  const controls = {
    gateway: filterBy(
      "All",
      gateways.map(({ gateway_id: id }) => [id, id]),
      "gateway",
    ),
    input: filterBy("All", pastInputOptions(), "input"),
    rule: filterBy(
      "All",
      rulesFor({}).map(({ rule_id: id }) => [id, ruleName(id)]),
      "rule",
    ),
    verdict: filterBy(
      "Any",
      [
        ["pass", "Pass"],
        ["fail", "Fail"],
        ["error", "Error"],
      ],
      "verdict",
    ),
    from: timeInput(fields.from),
    until: timeInput(fields.until),
    by: filterBy("Hour", [["day", "Day"]], "by"),
  };
  /** @returns {Filter} */
  const filter = () => valuesIn(controls);

  const results = div("stack");
  let showing = new AbortController();
  async function show() {
    showing.abort();
    showing = new AbortController();
    const until = AbortSignal.any([signal, showing.signal]);
    if (controls.until.value && controls.from.value > controls.until.value) {
      return fill(results, problem("From is later than Until."));
    }
    const parts = await Promise.all([
      charts(filter(), until, isTenant),
      tiles(filter(), until),
    ]).catch(problem);
    if (!until.aborted) fill(results, parts);
  }
  for (const control of Object.values(controls)) {
    control.onchange = () => {
      remember(to("occurrences", null, filter()));
      attempt(show);
    };
  }
  await show();
  const filters = div(
    "card filters",
    isTenant && field("Gateway", controls.gateway),
    field("Camera", controls.input),
    field("Rule", controls.rule),
    field("Verdict", controls.verdict),
    field("From", controls.from),
    field("Until", controls.until),
    field("Charts by", controls.by),
  );
  const saveList = () =>
    download(
      "occurrences.csv",
      `/1/occurrences${query({ ...listFields(filter()), format: "csv" })}`,
    );
  return {
    title: "Occurrences",
    actions: button("List as CSV, in UTC", saveList),
    content: [filters, results],
  };
}

/** @param {Filter} filter */
const listFields = ({ gateway, input, rule, verdict, from, until }) => ({
  gateway_id: gateway,
  input_subject: input,
  rule_id: rule,
  verdict,
  start: secondsOf(from),
  end: endOf(until),
});

/** @param {string} address @returns {Promise<List<Occurrence>>} */
async function nextFound(address) {
  let page = await get(address);
  for (let tries = 1; tries < MOST_EMPTY_PAGES && !page.data.length && page.paging?.next; tries++) {
    page = await get(local(page.paging.next));
  }
  return page;
}

/**
 * The newest keep coming, until the user looks further back.
 * @param {Filter} filter
 * @param {AbortSignal} signal
 */
async function tiles(filter, signal) {
  const advice = catalog.rules.length
    ? "Try fewer conditions, or a longer time."
    : "A rule reports them. Open a camera to draw one.";
  const [list, footer] = [new OccurrenceTiles(empty("No occurrences", advice)), div("row")];
  const following = new AbortController();

  /** @param {List<Occurrence>} page @param {Occurrence[]} earlier */
  function show({ data, paging }, earlier) {
    const shown = [...earlier, ...data];
    async function lookBack() {
      following.abort();
      show(await nextFound(local(paging?.next ?? "")), shown);
    }
    list.show(shown);
    more = lookBack;
    refill(footer, paging?.next && button("Look further back", () => more()));
  }
  /** The button outlives the page that it was made for. */
  let more = async () => {};
  const first = `/1/occurrences${query({ ...listFields(filter), reverse: true, limit: PAGE })}`;
  const trouble = await keepFresh(3, AbortSignal.any([signal, following.signal]), async () => {
    const page = await nextFound(first);
    if (!following.signal.aborted) show(page, []);
  });
  return [trouble, list.element, footer];
}

/**
 * One for each id. A rule that was deleted comes last, and only if no gateway still has that id.
 * @param {Filter} filter
 */
function rulesFor({ gateway, input, rule, verdict }) {
  const fitting = catalog.definitions.rules.filter(
    (it) =>
      (!gateway || it.gateway_id === gateway) &&
      (!rule || it.rule_id === rule) &&
      (!input || it.input_subject === input) &&
      (!verdict || it.type === "inspection"),
  );
  fitting.sort((one, other) => (one.deleted_at ?? 0) - (other.deleted_at ?? 0));
  return fitting.filter((it) => it === fitting.find(({ rule_id }) => rule_id === it.rule_id));
}

/** @param {Filter} filter @param {AbortSignal} signal @param {boolean} isTenant */
async function charts(filter, signal, isTenant) {
  // One that was deleted is charted when it is asked for.
  const rules = rulesFor(filter).filter((rule) => !rule.deleted_at || filter.rule);
  const grid = div("charts");
  const trouble = await keepFresh(10, signal, async () => {
    const drawing = rules.slice(0, MOST_CHARTS).map((rule) => ruleChart(rule, filter, isTenant));
    refill(grid, await Promise.all(drawing));
  });
  const rest = rules.length - MOST_CHARTS;
  return [
    trouble,
    grid,
    rest > 0 && hint(`Choose a camera or a rule for the charts of ${counted(rest, "more rule")}.`),
  ];
}

/**
 * A chart with no times set covers the last day or month. A long time is shown by the day.
 * @param {Filter} filter
 */
function spanOf({ from, until, by }) {
  const end = endOf(until) ?? Date.now() / 1000;
  const dayBefore = new Date((end - 23 * 3600) * 1000).setMinutes(0, 0, 0) / 1000;
  const monthBefore = until
    ? new Date((end - 29 * 86_400) * 1000).setHours(0, 0, 0, 0) / 1000
    : midnight(29);
  const start = secondsOf(from) ?? (by ? monthBefore : dayBefore);
  return {
    start,
    end: Math.max(start, end),
    by: by || end - start > MOST_BARS * 3600 ? "day" : "hour",
  };
}

/** @param {Rule} rule @param {Filter} filter @param {boolean} isTenant */
async function ruleChart({ rule_id: id, type, deleted_at }, filter, isTenant) {
  const span = spanOf(filter);
  /** @param {string | undefined} timezone @param {string} [format] */
  const address = (timezone, format) =>
    path`/1/rules/${id}/counts` +
    query({ ...span, gateway_id: filter.gateway, input_subject: filter.input, timezone, format });
  /**
   * @type {{ data: (Totals & { local_start: string })[], totals: Totals, timezone: string | null }}
   */
  const { data, totals, timezone } = await get(
    address(Intl.DateTimeFormat().resolvedOptions().timeZone),
  ).catch((error) => {
    // The gateway may not know the browser's name for its time zone.
    if (error instanceof Refusal && error.status === 400) return get(address(undefined));
    throw error;
  });
  // A rule may have had another type before, or have one on another gateway.
  const parts = Object.entries(SERIES).flatMap(([kind, own]) => {
    const wasCounted = own.some(([part]) => shareOf(totals, part) > 0);
    return wasCounted || (kind === type && !totals.total) ? own : [];
  });
  const series = parts.map(([, name, colour]) => ({ name, colour }));
  const bars = data.slice(-2 * MOST_BARS).map((row) => {
    const [date, time] = [row.local_start.slice(0, 10), row.local_start.slice(11, 16)];
    const day = new Date(`${date}T12:00`).toLocaleDateString(undefined, {
      month: "short",
      day: "numeric",
    });
    const values = parts.map(([part]) => shareOf(row, part));
    if (span.by === "day") return { label: day, title: day, values };
    return { label: data.length > 48 ? day : time, title: `${day}, ${time}`, values };
  });
  const name = ruleName(id, filter.gateway);
  const cameras = catalog.definitions.rules
    .filter((it) => it.rule_id === id && (!filter.gateway || it.gateway_id === filter.gateway))
    .filter((it) => !filter.input || it.input_subject === filter.input)
    .map((it) => inputNameOn(it.input_subject, it.gateway_id));
  // The button may outlive this drawing, so it works its address out when it is pressed.
  const saveTotals = () => {
    Object.assign(span, spanOf(filter));
    return download(`${id}.csv`, address(timezone ?? undefined, "csv"));
  };
  const actions = [
    !isTenant &&
      !deleted_at &&
      named(`Full screen of ${name}`, link(to("screen", id), "Full screen")),
    named(`CSV of ${name}`, button("CSV", saveTotals, "plain")),
  ];
  return card(
    name,
    hint(
      `${listed([...new Set(cameras)])}, by the ${span.by}`,
      (filter.from || filter.until) && ", to whole quarters of an hour",
    ),
    chart(`${name} by the ${span.by}`, series, bars),
    legend(
      series,
      parts.map(([part]) => shareOf(totals, part)),
    ),
    div("links", actions),
  );
}

/**
 * A zone's alarms are what is left of the total.
 * @param {Totals} totals
 * @param {keyof Totals} part
 */
function shareOf(totals, part) {
  const { total, forward, backward, pass, fail, error } = totals;
  return part === "total" ? total - forward - backward - pass - fail - error : totals[part];
}
