// Pictures that wait to be sorted, or to have their boxes drawn: a camera's newest, and dropped ones.

import { path, query, to } from "../core/address.js";
import { all, get, post } from "../core/api.js";
import { button, named } from "../core/controls.js";
import { div, fill, h, hint, keepingFocus, link } from "../core/dom.js";
import { counted, moment } from "../core/format.js";
import { Desk, taskAt } from "./desk.js";
import { thumbnail } from "./picture.js";
import { keyOf, placesInStored } from "./places.js";
import { sortAs } from "./verdicts.js";

const NEWEST_FETCHED = 24;
const MOST_SHOWN = 48;

/** @param {Place} place @returns {Crop} */
const cropOf = ({ media, focus }) => ({ media_id: media.media_id, focus });

/** The tray changes only at a press, so that no picture moves while somebody aims at it. */
export class Tray {
  /**
   * @param {Application} application @param {Line | undefined} line @param {Pile[]} piles none if boxes are drawn
   * @param {AbortSignal} signal @param {() => Promise<void>} onAnswer
   */
  constructor(application, line, piles, signal, onAnswer) {
    this.application = application;
    this.line = line;
    /** Dropped pictures are kept under this, since no camera can give them again. */
    this.storageKey = `waiting ${application.application_id} ${line?.input}`;
    this.piles = piles;
    this.onAnswer = onAnswer;
    /** By `keyOf`. @type {Map<string, { place: Place, tile: HTMLElement }>} */
    this.waiting = new Map();
    /** Those that are examples, or have been passed over. @type {Set<string>} */
    this.done = new Set();
    this.desk = new Desk(application, signal);
    this.list = div("stack");
    this.element = div("stack", this.desk.element, this.list);
  }

  resume() {
    this.add(JSON.parse(localStorage.getItem(this.storageKey) ?? "[]"));
  }

  /** @param {Line} line */
  async takePicture(line) {
    const address = path`/1/networkCameras/${line.source.network_camera_id ?? ""}/capture`;
    const { media_id } = (await post(address)).media_list[0];
    const places = placesInStored(
      this.application,
      await all(path`/1/media/${media_id}/subjects`),
      line,
    );
    if (!places.length) throw new Error("What it is to look at was not found in that picture.");
    this.add(places);
  }

  /** @param {Line} line */
  async fetchNewest(line) {
    const newest = query({ reverse: true, limit: NEWEST_FETCHED });
    const { data } = await get(path`/1/subjects/${line.input}/media` + newest);
    this.add(placesInStored(this.application, data, line));
  }

  /** @param {Place[]} places */
  add(places) {
    const fresh = new Map();
    for (const place of places) {
      const key = keyOf(cropOf(place));
      if (!this.done.has(key) && !this.waiting.has(key))
        fresh.set(key, { place, tile: this.tile(place) });
    }
    this.waiting = new Map([...fresh, ...this.waiting]);
    this.draw();
  }

  /** @param {Place} place */
  remove(place) {
    this.done.add(keyOf(cropOf(place)));
    this.waiting.delete(keyOf(cropOf(place)));
    this.draw();
  }

  /** @param {Place[]} places @param {Pile} pile */
  async sort(places, pile) {
    for (const place of places) {
      await sortAs(this.application, pile.uid, place);
      this.remove(place);
    }
    await this.onAnswer();
  }

  /** The next picture follows by itself. @param {Place | undefined} place */
  async drawBoxes(place) {
    if (!place) return this.desk.lay(null, {});
    const next = async () => {
      this.remove(place);
      await this.drawBoxes([...this.waiting.values()].at(0)?.place);
      await this.onAnswer();
    };
    this.desk.show(await taskAt(this.application, cropOf(place)), next, {
      s: button("Leave it out (S)", next, "quiet"),
      escape: button("Close", () => this.drawBoxes(undefined), "quiet"),
    });
    this.desk.element.scrollIntoView({ block: "nearest" });
  }

  /** @param {Place} place */
  tile(place) {
    const name = place.media.filename ?? moment(place.media.taken_at);
    const sorters = this.piles.map((pile) => button(pile.words, () => this.sort([place], pile)));
    const buttons = sorters.length ? sorters : button("Draw boxes", () => this.drawBoxes(place));
    const passer = named(
      `Leave out ${name}`,
      button("✕", () => this.remove(place)),
    );
    const enlarged = link(to("media", place.media.media_id), thumbnail(cropOf(place), ""));
    enlarged.ariaLabel = name;
    enlarged.target = "_blank";
    return div("stack tight", div("member", enlarged, passer), div("row", buttons));
  }

  draw() {
    const dropped = [...this.waiting.values()]
      .map((it) => it.place)
      .filter((it) => !it.media.input_subject);
    localStorage.setItem(this.storageKey, JSON.stringify(dropped));
    const shown = [...this.waiting.values()].slice(0, MOST_SHOWN);
    const places = shown.map((it) => it.place);
    const sorters = this.piles.map((pile) =>
      button(`All these: ${pile.words}`, () => this.sort(places, pile), "quiet"),
    );
    const content = shown.length > 0 && [
      h("h3", {}, `Waiting: ${counted(this.waiting.size, "picture")}`),
      !sorters.length &&
        hint("Draw a box around every such thing in a picture, or it learns to miss some."),
      div(
        "members large",
        shown.map((it) => it.tile),
      ),
      shown.length > 1 && div("row", sorters),
    ];
    keepingFocus(this.list, () => fill(this.list, content));
  }
}
