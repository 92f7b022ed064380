// One picture or clip, with all that was found in it.

import { go, path, query, remember, to } from "../core/address.js";
import { all, download, remove } from "../core/api.js";
import {
  applicationName,
  applicationsAfter,
  catalog,
  inputName,
  ruleName,
} from "../core/catalog.js";
import { button, dangerButton, named } from "../core/controls.js";
import { card, div, facts, fill, folded, h, hint, link, worded } from "../core/dom.js";
import { bytes, duration, moment } from "../core/format.js";
import { findingBadge, isSameBox, labelsIn, loadMedia } from "../parts/findings.js";
import { occurrenceBadge } from "../parts/occurrence-tiles.js";
import { captionOf, Picture, thumbnail } from "../parts/picture.js";
import { Player } from "../parts/player.js";
import { shapesOf } from "../parts/shapes.js";

const MOST_LISTED = 30;

/** @param {Visit} visit @returns {Promise<Page>} */
export async function media({ id, fields, signal, isAdmin, isTenant }) {
  const known = await loadMedia(id);
  const { media, input, at } = known;
  /** @type {Occurrence[]} */
  const occurrences = await all(`/1/occurrences${query({ media_id: id, limit: 100 })}`);
  const picture = new Picture(media.video ? "The clip" : "The picture");
  picture.setSize(media);
  const rules = catalog.rules.filter(({ rule_id }) =>
    occurrences.some((it) => it.rule_id === rule_id),
  );
  picture.setShapes(rules.flatMap((rule) => shapesOf({ ...rule, active: true, state: null })));
  const found = div("stack");

  /** @param {number} [frame] */
  function list(frame) {
    const findings = at(frame);
    const whole = findings.filter((it) => !it.focus?.box).map(findingBadge);
    fill(
      found,
      whole.length
        ? div("badges", whole)
        : hint(media.video ? "Nothing in this frame." : "Nothing."),
      !isTenant && corrections({ media, frame, input, findings }),
      !isTenant &&
        isAdmin &&
        h("p", {}, link(to("name-box", id, { frame }), "Draw a box and teach its name")),
    );
  }
  /** @type {Player | undefined} */
  let player;
  if (media.video) {
    const first =
      Number.parseInt(fields.frame) >= 0 ? Number.parseInt(fields.frame) : known.frames[0];
    player = new Player(picture, known, occurrences, signal, (frame, analysed) => {
      remember(to("media", id, { frame }));
      list(analysed ?? frame);
    });
    player.start(first ?? 0);
  } else {
    picture.showMedia(media, undefined, labelsIn(at(undefined)));
    list();
  }

  const kind = media.video ? "clip" : "picture";
  async function deleteMedia() {
    await remove(path`/1/media/${id}`);
    go(to("search"));
  }
  const actions = [
    isAdmin &&
      !isTenant &&
      dangerButton("Delete", `Delete this ${kind} with all that was found in it?`, deleteMedia),
    media.status === "success" &&
      button("Download", () => download(media.filename ?? id, path`/1/media/${id}/file`)),
  ];
  const side = div(
    "stack",
    card("Found", found),
    occurrences.length > 0 &&
      card(
        "Occurrences",
        occurrences.slice(0, MOST_LISTED).map((it) => occurrenceRow(it, player)),
      ),
    card("Details", details(media)),
  );
  const title = `${input ? inputName(input) : (media.filename ?? "Upload")}, ${moment(media.taken_at)}`;
  return {
    title,
    actions,
    content: div("columns", div("stack", picture.stage, player?.element), side),
  };
}

/**
 * Links to correct the applications that have to do with this picture: on all of it, and on each box
 * that one of them is given.
 * @param {{ media: Media, frame?: number, input?: string, findings: Finding[] }} shown
 */
function corrections({ media: { media_id }, frame, input, findings }) {
  /** @param {Application} application @param {Rect} [box] */
  const correct = ({ application_id: id }, box) =>
    link(
      to("review", id, { media: media_id, frame, box: box && JSON.stringify(box) }),
      `Correct ${applicationName(id)}`,
      "button",
    );
  const related = input ? applicationsAfter(input) : catalog.applications;
  /** @param {Application} application @param {Rect | undefined} box */
  const hasResult = ({ output_subjects }, box) =>
    findings.some(
      (it) => isSameBox(it.focus?.box, box) && output_subjects.includes(it.subject_uid),
    );

  const rows = [];
  for (const label of labelsIn(findings).slice(0, MOST_LISTED)) {
    const takers = related.filter(
      (it) => it.input_subjects.includes(label.subject) || hasResult(it, label.box),
    );
    if (!takers.length) continue;
    const links = takers.map((it) =>
      named(
        `Correct ${applicationName(it.application_id)} on ${captionOf(label)}`,
        correct(it, label.box),
      ),
    );
    const crop = thumbnail({ media_id, focus: { frame, box: label.box } }, "");
    rows.push(div("crop-row", crop, div("stack", h("p", {}, captionOf(label)), div("row", links))));
  }
  // One that was shown only its zones has been offered on those.
  const onWhole = related.filter((it) =>
    input
      ? it.input_subjects.includes(input) &&
        (hasResult(it, undefined) || !it.zones.some((zone) => hasResult(it, zone)))
      : hasResult(it, undefined),
  );
  const others = input ? [] : related.filter((it) => !onWhole.includes(it));
  return [
    div(
      "row",
      onWhole.map((it) => correct(it)),
    ),
    rows,
    others.length > 0 &&
      folded(
        "Label it for an application",
        div(
          "row",
          others.map((it) => correct(it)),
        ),
      ),
  ];
}

/** @param {Occurrence} occurrence @param {Player | undefined} player */
function occurrenceRow(occurrence, player) {
  const { rule_id, frame, reasons } = occurrence;
  const jump =
    player && frame !== null && button(`Frame ${frame}`, () => player.goTo(frame), "quiet");
  return div(
    "stack tight",
    div(
      "heading",
      link(to("occurrences", null, { rule: rule_id }), ruleName(rule_id)),
      div("row", jump, occurrenceBadge(occurrence)),
    ),
    reasons.map((reason) => hint(worded(reason))),
  );
}

/** @param {Media} media */
const details = (media) =>
  facts({
    File: media.filename,
    Taken: moment(media.taken_at),
    Received: moment(media.created_at),
    "Sent by": media.uploaded_by_user,
    Gateway: media.gateway_id,
    Size: `${media.image_width} × ${media.image_height}, ${bytes(media.size)}`,
    Length: media.duration ? duration(media.duration) : null,
    Tags: media.meta_tags?.join(", "),
    "External id": media.external_media_id,
    Set: media.set_assignment,
  });
