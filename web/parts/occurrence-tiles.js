// Occurrences, one tile each.

import { path, to } from "../core/address.js";
import { get } from "../core/api.js";
import { inputNameOn, ruleName, ruleOf, subjectName } from "../core/catalog.js";
import {
  badge,
  div,
  fill,
  h,
  hint,
  keepingFocus,
  link,
  messageOf,
  refill,
  whenSeen,
  worded,
} from "../core/dom.js";
import { duration, moment } from "../core/format.js";
import { Picture } from "./picture.js";
import { shapesOf } from "./shapes.js";
import { VERDICTS } from "./standing.js";

/** @param {Occurrence} occurrence */
export function occurrenceBadge({ verdict, direction, started_at, ended_at }) {
  if (verdict) return badge(...VERDICTS[verdict]);
  if (direction) return badge(direction === "forward" ? "Forward" : "Backward");
  return ended_at === null ? badge("Ongoing", "bad") : badge(duration(ended_at - started_at));
}

/** Its rule's areas and lines, as they were when it occurred. @param {Occurrence} occurrence */
export function shapesThen({ judged_by, rule_id, gateway_id, input_subject, started_at }) {
  const today = ruleOf(rule_id, gateway_id);
  const rule = judged_by ?? (today && today.modified_at <= started_at ? today : null);
  return rule ? shapesOf({ ...rule, input_subject, active: true, state: null }) : [];
}

/** @param {Occurrence} occurrence */
export function reasonsOf({ verdict, picture_verdict, reasons }) {
  const isOthersFault = picture_verdict === "pass" && verdict !== "pass";
  return isOthersFault ? [...reasons, "This picture of the part passed by itself."] : reasons;
}

/**
 * Its picture, with its box and its rule.
 * @param {Picture} picture
 * @param {Occurrence} occurrence
 * @param {number} side
 */
export async function showOccurrence(picture, occurrence, side) {
  const { media_id, frame, box, subject_uid } = occurrence;
  if (!media_id) return picture.say("There is no picture of this.");
  try {
    const media = await get(path`/1/media/${media_id}`);
    const labels = box && subject_uid ? [{ subject: subject_uid, box }] : [];
    await picture.showMedia(media, frame ?? undefined, labels, side);
    picture.setShapes(shapesThen(occurrence));
  } catch (error) {
    picture.say(messageOf(error));
  }
}

/** @param {Occurrence} occurrence */
function newTile(occurrence) {
  const { media_id, frame, subject_uid } = occurrence;
  const picture = new Picture(subject_uid ? subjectName(subject_uid) : "Its picture");
  const body = div("tile-body");
  const element = media_id
    ? link(to("media", media_id, { frame }), [picture.stage, body], "tile")
    : div("tile", picture.stage, body);
  whenSeen(element, () => showOccurrence(picture, occurrence, 454));
  return { element, body };
}

/** @param {Occurrence} occurrence */
function describe(occurrence) {
  const { rule_id, gateway_id, input_subject, started_at, external_media_id } = occurrence;
  const where = [
    gateway_id,
    inputNameOn(input_subject, gateway_id),
    moment(started_at),
    external_media_id,
  ];
  return [
    div("tile-title", h("strong", {}, ruleName(rule_id, gateway_id)), occurrenceBadge(occurrence)),
    hint(where.filter(Boolean).join(" · ")),
    reasonsOf(occurrence).map((reason) => h("p", { className: "reason" }, worded(reason))),
  ];
}

export class OccurrenceTiles {
  /** @param {Child} ifNone */
  constructor(ifNone) {
    this.ifNone = typeof ifNone === "string" ? hint(ifNone) : ifNone;
    this.element = div("tiles", this.ifNone);
    /**
     * Kept from one round to the next, so that their pictures load once.
     * @type {Map<string, ReturnType<typeof newTile>>}
     */
    this.tiles = new Map();
  }

  /** @param {Occurrence[]} occurrences */
  show(occurrences) {
    const before = this.tiles;
    this.tiles = new Map();
    for (const occurrence of occurrences) {
      const tile = before.get(occurrence.occurrence_id) ?? newTile(occurrence);
      refill(tile.body, describe(occurrence));
      this.tiles.set(occurrence.occurrence_id, tile);
    }
    if ([...this.tiles.keys()].join() === [...before.keys()].join()) return;
    const elements = [...this.tiles.values()].map((tile) => tile.element);
    keepingFocus(this.element, () => fill(this.element, elements.length ? elements : this.ifNone));
  }
}
