// One picture or clip, with all that was found in it.

import { go, path, query, remember, to } from "../core/address.js";
import { all, download, get, post, remove } from "../core/api.js";
import {
  applicationName,
  applicationsAfter,
  catalog,
  inputNameOn,
  ruleName,
} from "../core/catalog.js";
import { button, dangerButton, toast } from "../core/controls.js";
import { badge, card, div, facts, fill, h, hint, link, worded } from "../core/dom.js";
import { bytes, duration, moment } from "../core/format.js";
import { Corrections } from "../parts/corrections.js";
import { hasFile } from "../parts/desired.js";
import { findingBadge, labelsIn, loadMedia } from "../parts/findings.js";
import { occurrenceBadge, reasonsOf, shapesThen } from "../parts/occurrence-tiles.js";
import { Picture } from "../parts/picture.js";
import { Player } from "../parts/player.js";

const MOST_LISTED = 30;

/** @param {Visit} visit @returns {Promise<Page>} */
export async function media({ id, fields, signal, isAdmin, canAnswer, isTenant }) {
  const known = await loadMedia(id);
  const { media, input, at } = known;
  /** @type {Occurrence[]} */
  const occurrences = await all(`/1/occurrences${query({ media_id: id, limit: 100 })}`);
  const picture = new Picture(media.video ? "The clip" : "The picture");
  picture.setSize(media);
  const oneOfEachRule = new Map(occurrences.map((it) => [it.rule_id, it]));
  picture.setShapes([...oneOfEachRule.values()].flatMap(shapesThen));
  picture.element.classList.toggle("pressable", !isTenant);
  const found = div("stack");
  const summaries = isTenant || media.video ? [] : await summariesOf(media);

  /** @param {number} [frame] */
  function list(frame) {
    const findings = at(frame);
    const whole = findings
      .filter((it) => !it.focus?.box || it.app_data_type === "box_set")
      .map(findingBadge);
    const corrections =
      isTenant || !canAnswer ? undefined : new Corrections(media, frame, input, findings);
    picture.onBoxPress = (label) => {
      const address = corrections?.addressFor(label);
      if (address && !player?.isPlaying) go(address);
    };
    fill(
      found,
      whole.length > 0 && div("badges", whole),
      !findings.length &&
        hint(`Nothing was found, or this ${media.video ? "frame" : "picture"} was not analysed.`),
      summaries.length > 0 && div("badges", summaries),
      corrections?.render(),
      isTenant &&
        hint(`A picture is corrected in the console of its gateway, ${media.gateway_id}.`),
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
  const lacksFile = isTenant && media.status === "success" && !(await hasFile(media));
  async function askForFile() {
    await post(path`/1/gateways/${media.gateway_id ?? ""}/uploads`, { media_ids: [id] });
    toast("The gateway sends it if it still has it");
  }
  const actions = [
    isAdmin &&
      !isTenant &&
      dangerButton("Delete", `Delete this ${kind} with all that was found in it?`, deleteMedia),
    lacksFile && isAdmin && button("Ask the gateway for the file", askForFile),
    media.status === "success" &&
      !lacksFile &&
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
  const title = `${input ? inputNameOn(input, media.gateway_id) : (media.filename ?? "Upload")}, ${moment(media.taken_at)}`;
  return {
    title,
    actions,
    content: div("columns", div(player ? "stack" : "sticky", picture.stage, player?.element), side),
  };
}

/** The answers that may leave no other trace. @param {Media} media */
async function summariesOf({ media_id, input_subject }) {
  /** @type {Record<string, string>} */
  const words = { nothing_there: "nothing there ✓", unsure: "unsure" };
  const summary = async (/** @type {Application} */ { application_id: id }) => {
    const answer = await get(path`/1/applications/${id}/feedback/answer` + query({ media_id }));
    return answer?.kind in words ? [badge(`${applicationName(id)}: ${words[answer.kind]}`)] : [];
  };
  const related = input_subject ? applicationsAfter(input_subject) : catalog.applications;
  return (await Promise.all(related.map(summary))).flat();
}

/** @param {Occurrence} occurrence @param {Player | undefined} player */
function occurrenceRow(occurrence, player) {
  const { rule_id, gateway_id, frame } = occurrence;
  const name = ruleName(rule_id, gateway_id);
  const opener =
    player && frame !== null
      ? button(`${name}, frame ${frame}`, () => player.goTo(frame), "plain")
      : link(to("occurrences", null, { rule: rule_id }), name);
  return div(
    "stack tight",
    div("tile-title", opener, occurrenceBadge(occurrence)),
    reasonsOf(occurrence).map((reason) => hint(worded(reason))),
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
