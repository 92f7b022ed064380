// One source: its live view, its rules with today's totals, and its settings.

import { go, leaveFor, path, query, to } from "../core/address.js";
import { all, get, post } from "../core/api.js";
import { applicationsAfter, catalog, ruleName } from "../core/catalog.js";
import { button, named } from "../core/controls.js";
import {
  badge,
  card,
  cardWith,
  div,
  empty,
  h,
  hint,
  link,
  problem,
  refill,
  worded,
} from "../core/dom.js";
import { count } from "../core/format.js";
import { icon } from "../core/icons.js";
import { keepFresh } from "../core/refresh.js";
import { cameraFigures, cameraSettings, postingSettings } from "../parts/camera-settings.js";
import { diagram } from "../parts/diagram.js";
import { Feed } from "../parts/feed.js";
import { findingBadge, unboxed } from "../parts/findings.js";
import { learntTable } from "../parts/learnt.js";
import { OccurrenceTiles } from "../parts/occurrence-tiles.js";
import { Picture } from "../parts/picture.js";
import { shapesOf } from "../parts/shapes.js";
import {
  describeRule,
  SERIES,
  sourceBadge,
  Today,
  totalsInBrief,
  whyNotLive,
  wordFor,
} from "../parts/standing.js";

/**
 * A camera that posts gets a longer id once it names itself with its pictures.
 * @param {string} id
 */
const sourceAt = (id) =>
  catalog.sources.find((it) => it.source_id === id) ??
  catalog.sources.find((it) => id.includes(":") && it.source_id.startsWith(`${id}:`));

/** @param {Visit} visit @returns {Promise<Page>} */
export async function camera({ id, signal, isAdmin }) {
  /** @type {[string, string]} */
  const back = [to("cameras"), "Cameras"];
  const source = sourceAt(id);
  if (!source)
    return {
      title: "Camera",
      back,
      content: empty("There is no such camera", "It may have been removed."),
    };
  const { subject_uid: input, network_camera_id } = source;
  const address = network_camera_id && path`/1/networkCameras/${network_camera_id}`;

  const picture = new Picture(`What ${source.name} shows`);
  const [veil, found] = [div("veil"), div("found")];
  picture.stage.append(veil, found);
  picture.stage.classList.add("live");
  new Feed("large", signal).watch(source.source_id, async (preview) => {
    await picture.showPreview(preview);
    refill(found, unboxed(preview.detections).map(findingBadge));
  });

  const [state, ruleList, figures] = [div(""), div("rules"), div("stack")];
  const [today, recent] = [
    new Today(),
    new OccurrenceTiles("This camera's rules have reported nothing yet."),
  ];
  const trouble = await keepFresh(1, signal, async () => {
    /** @type {[Source[], Rule[], List<Occurrence>, Camera | undefined]} */
    const [sources, allRules, occurrences, settings] = await Promise.all([
      all("/1/sources"),
      all("/1/rules"),
      get(`/1/occurrences${query({ input_subject: input, reverse: true, limit: 4 })}`),
      address ? get(address) : undefined,
    ]);
    Object.assign(catalog, { sources, rules: allRules });
    const now = sourceAt(id) ?? source;
    if (now.source_id !== id) return leaveFor(to("camera", now.source_id));
    const note = whyNotLive(now);
    veil.className = `veil ${now.state}`;
    refill(veil, note && h("p", {}, worded(note)));
    refill(state, sourceBadge(now));

    const rules = allRules.filter((rule) => rule.input_subject === input);
    const totals = await Promise.all(rules.map((rule) => today.of(rule)));
    picture.setShapes(
      rules.flatMap((rule, place) =>
        shapesOf(rule, `${rule.name}: ${totalsInBrief(rule, totals[place])}`),
      ),
    );
    const rows = rules.map((rule, place) => ruleRow(rule, totals[place], isAdmin && id));
    refill(
      ruleList,
      rows.length
        ? rows
        : hint("There is no rule yet. A rule gives an alarm, a count or a verdict."),
    );
    recent.show(occurrences.data);
    refill(figures, settings && cameraFigures(settings, isAdmin));
  });

  async function takePicture() {
    const { media_list } = await post(`${address}/capture`);
    go(to("media", media_list[0].media_id));
  }
  const actions = [
    link(to("search", null, { input }), "Its pictures", "button"),
    isAdmin && address && button("Take a picture", takePicture),
    isAdmin && link(to("new-job", null, { source: id }), "Learn its parts", "button primary"),
  ];
  const learners = catalog.applications.filter(
    (it) => it.learns_from?.[0] === input || applicationsAfter(input).includes(it),
  );
  const learnt = isAdmin && (await learntTable(learners, source));
  const everything = link(to("occurrences", null, { input }), "See all");
  const settings = address
    ? card("Settings", figures, isAdmin && cameraSettings(await get(address)))
    : card("Settings", postingSettings(source, isAdmin));
  const content = [
    trouble,
    div("columns", picture.stage, card("Rules", ruleList, isAdmin && ruleAdders(id))),
    learnt && card("What it has learnt", learnt),
    cardWith("Latest occurrences", everything, recent.element),
    card("From camera to rule", diagram(isAdmin, source)),
    settings,
  ];
  return { title: source.name, back, beside: state, actions, content };
}

/**
 * @param {Rule} rule
 * @param {Totals} totals
 * @param {string | false} source if the rule may be edited
 */
function ruleRow(rule, totals, source) {
  const { rule_id: id, type, state } = rule;
  const figure = (/** @type {(typeof SERIES)["zone"][number]} */ [part, words]) =>
    div(`total ${part}`, h("strong", {}, count(totals[part])), `${words} today`);
  return div(
    "rule-row",
    div("heading", h("h3", {}, icon(type), ruleName(id)), badge(...wordFor(rule))),
    hint(describeRule(rule)),
    state?.problem && problem(state.problem),
    state?.warning && problem(state.warning),
    div("totals", SERIES[type].map(figure)),
    div(
      "links",
      source && named(`Edit ${rule.name}`, link(to("rule", id, { source }), "Edit")),
      named(`History of ${rule.name}`, link(to("occurrences", null, { rule: id }), "History")),
      named(`Full screen of ${rule.name}`, link(to("screen", id), "Full screen")),
    ),
  );
}

/** @param {string} source */
function ruleAdders(source) {
  /** @param {RuleType} type @param {string} words */
  const adder = (type, words) =>
    link(to("rule", null, { source, type }), [icon(type), words], "button");
  return div(
    "adders",
    adder("line", "Count across a line"),
    adder("zone", "Watch a zone"),
    adder("inspection", "Inspect parts"),
  );
}
