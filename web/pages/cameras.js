// The wall: every source with its moving picture.

import { to } from "../core/address.js";
import { all } from "../core/api.js";
import { applicationName, applicationsAfter, catalog } from "../core/catalog.js";
import { badge, div, empty, fill, h, link, refill, worded } from "../core/dom.js";
import { icon } from "../core/icons.js";
import { keepFresh } from "../core/refresh.js";
import { Feed } from "../parts/feed.js";
import { findingBadge, unboxed } from "../parts/findings.js";
import { guide } from "../parts/guide.js";
import { Picture } from "../parts/picture.js";
import { shapesOf } from "../parts/shapes.js";
import { sourceBadge, Today, totalsInBrief, whyNotLive } from "../parts/standing.js";

/** What stands in place of a rule's totals, while it is not simply at work. @param {Rule} rule */
function whyIdle(rule) {
  if (rule.state?.open) return "Alarm";
  if (rule.state?.problem) return badge("Not working", "warning");
  return rule.is_scheduled ? null : badge("Off hours");
}

class Tile {
  /** @param {Source} source @param {Feed} feed */
  constructor({ source_id, name }, feed) {
    this.picture = new Picture(`What ${name} shows`);
    this.veil = div("veil");
    this.found = div("found");
    this.picture.stage.append(this.veil, this.found);
    this.footer = div("tile-body");
    this.element = link(to("camera", source_id), [this.picture.stage, this.footer], "tile");
    // Only what is on the screen is asked for.
    /** @param {IntersectionObserverEntry[]} entries */
    const follow = (entries) => {
      if (entries.at(-1)?.isIntersecting) feed.watch(source_id, (preview) => this.show(preview));
      else feed.unwatch(source_id);
    };
    this.watcher = new IntersectionObserver(follow, { rootMargin: "100px" });
    this.watcher.observe(this.element);
  }

  /** @param {Preview} preview */
  async show(preview) {
    await this.picture.showPreview(preview);
    const said = unboxed(preview.detections).slice(0, 3);
    refill(
      this.found,
      said.map((finding) => findingBadge({ ...finding, app_id: null })),
    );
  }

  /** @param {Source} source @param {Rule[]} rules its own @param {Totals[]} totals */
  update(source, rules, totals) {
    const note = whyNotLive(source);
    this.veil.className = `veil ${source.state}`;
    refill(this.veil, note && h("p", {}, worded(note)));
    this.picture.setShapes(rules.flatMap((rule) => shapesOf(rule)));
    this.element.classList.toggle(
      "alarm",
      rules.some(({ state }) => state?.open),
    );
    const paused = applicationsAfter(source.subject_uid)
      .filter((it) => !it.active)
      .map((it) => it.application_id);
    const ruleLine = (/** @type {Rule} */ rule, /** @type {number} */ place) =>
      div(
        rule.state?.open ? "rule-line alarm" : "rule-line",
        icon(rule.type),
        h("span", { className: "name" }, rule.name),
        h("span", {}, whyIdle(rule) ?? totalsInBrief(rule, totals[place])),
      );
    refill(
      this.footer,
      div("tile-title", h("strong", {}, source.name), sourceBadge(source)),
      paused.length > 0 &&
        div(
          "badges",
          paused.map((id) => badge(`${applicationName(id)} is paused`, "warning")),
        ),
      rules.map(ruleLine),
    );
  }
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function cameras({ signal, isAdmin }) {
  const [wall, steps] = [div("wall"), div("")];
  const [feed, today] = [new Feed("small", signal), new Today()];
  /** By source. @type {Map<string, Tile>} */
  let tiles = new Map();

  /** @param {Source[]} sources */
  function layOut(sources) {
    const before = tiles;
    tiles = new Map(
      sources.map((it) => [it.source_id, before.get(it.source_id) ?? new Tile(it, feed)]),
    );
    for (const [id, tile] of before) {
      if (tiles.has(id)) continue;
      tile.watcher.disconnect();
      feed.unwatch(id);
    }
    if ([...tiles.keys()].join() === [...before.keys()].join()) return;
    fill(
      wall,
      [...tiles.values()].map((tile) => tile.element),
    );
    wall.dataset.count = String(tiles.size);
  }

  const trouble = await keepFresh(1, signal, async () => {
    [catalog.sources, catalog.rules, catalog.applications] = await Promise.all(
      ["/1/sources", "/1/rules", "/1/applications"].map(all),
    );
    layOut(catalog.sources);
    const updating = catalog.sources.map(async (source) => {
      const rules = catalog.rules.filter(
        (it) => it.active && it.input_subject === source.subject_uid,
      );
      const totals = await Promise.all(rules.map((rule) => today.of(rule)));
      tiles.get(source.source_id)?.update(source, rules, totals);
    });
    await Promise.all(updating);
    const nothing = !tiles.size && empty("There is no camera yet", "An admin can add one.");
    refill(steps, isAdmin ? guide() : nothing);
  });
  const actions = isAdmin && [
    link(to("try-picture"), "Try a picture", "button"),
    link(to("add-camera"), [icon("plus"), "Add a camera"], "button primary"),
  ];
  return { title: "Cameras", actions, content: [trouble, steps, wall] };
}
