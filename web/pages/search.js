// Finding pictures by what is in them, their camera, their time and their names.

import { go, path, query, remember, to } from "../core/address.js";
import { all, download, local, post } from "../core/api.js";
import {
  applicationName,
  catalog,
  inputNameOn,
  pastInputOptions,
  subjectOptions,
  things,
} from "../core/catalog.js";
import {
  button,
  choice,
  endOf,
  field,
  form,
  numberInput,
  rowForm,
  secondsOf,
  textInput,
  timeInput,
  valuesIn,
} from "../core/controls.js";
import { badge, div, empty, fill, folded, h, hint, link, problem, whenSeen } from "../core/dom.js";
import { moment } from "../core/format.js";
import { EXPORTS } from "../parts/application-types.js";
import { runBatch } from "../parts/batch.js";
import { findingBadge, findingsOf, labelsIn } from "../parts/findings.js";
import { Picture } from "../parts/picture.js";

const PAGE = 24;
/** What has been found by then is shown. With nothing yet, the search goes on ten times as long. */
const PATIENCE_MS = 1500;
const BURST_GAP_SECONDS = 3;
const LONGEST_BURST_SECONDS = 30;
const MOST_BADGES = 4;
const WORDED = ["filename", "meta_tags", "external_media_id", "domain_unit", "uploaded_by_user"];

/** @param {Record<string, string>} asked */
function filterFor({ gateway, input, subject, review, least, from, until, words }) {
  /** @param {string} field @param {string} operator @param {unknown} value */
  const where = (field, operator, value) => (value ? { field, operator, value } : undefined);
  // With nothing else asked of what was found, the camera's own index has the answer.
  const isAboutFindings = subject || review || least;
  const conditions = [
    where("gateway_id", "eq", gateway),
    where("input_subject_uid", "eq", input),
    !isAboutFindings && where("subject_uid", "eq", input),
    where("subject_uid", "eq", subject),
    review ? where("result", "eq", review) : isAboutFindings && where("result", "ne", "False"),
    // A yes for one application outranks a no for another, and only this has an index.
    review === "True" && where("consensus", "eq", review),
    review && where("consensus", "exists", true),
    where("probability", "gte", Number(least) / 100),
    least && !subject && { field: "subject_uid", operator: "in", value: things() },
    where("media.taken_at", "gte", secondsOf(from)),
    where("media.taken_at", "lte", endOf(until)),
    words.trim() && { OR: WORDED.map((name) => where(`media.${name}`, "contains", words.trim())) },
  ];
  return { AND: conditions.filter(Boolean) };
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function search({ fields, signal, isAdmin, isTenant }) {
  /** @type {Gateway[]} */
  const gateways = isTenant ? await all("/1/gateways") : [];
  /** @param {[string, string][]} options @param {string} name */
  const anyOf = (options, name) => choice([["", "Any"], ...options], fields[name]);
  const controls = {
    gateway: anyOf(
      gateways.map(({ gateway_id: id }) => [id, id]),
      "gateway",
    ),
    input: anyOf(pastInputOptions(), "input"),
    subject: anyOf(subjectOptions(things()), "subject"),
    review: anyOf(
      [
        ["True", "Confirmed"],
        ["False", "Rejected"],
        ["Sidelined", "Unsure"],
      ],
      "review",
    ),
    least: numberInput(null, { max: "100", value: fields.least ?? "" }),
    from: timeInput(fields.from),
    until: timeInput(fields.until),
    frames: choice(
      [
        ["", "A sample"],
        ["all", "All"],
      ],
      fields.frames,
    ),
    words: textInput(fields.words, { type: "search" }),
  };
  const asked = () => valuesIn(controls);
  const results = div("stack");
  async function run() {
    if (!signal.aborted) remember(to("search", null, asked()));
    fill(
      results,
      await found(filterFor(asked()), new Sieve(Boolean(controls.frames.value)), signal),
    );
  }
  await run().catch((error) => fill(results, problem(error)));

  const saveAll = () => download("search.csv", "/1/search/csv", { filter: filterFor(asked()) });
  const runAll = () => runBatch({ filter: filterFor(asked()) }).then(() => go(to("batches")));
  const question = form(
    "Search",
    run,
    [
      isTenant && field("Gateway", controls.gateway),
      field("Camera", controls.input),
      field("Thing", controls.subject),
      field("Review", controls.review),
      field("Least score in %", controls.least),
      field("From", controls.from),
      field("Until", controls.until),
      field("Name or tag", controls.words),
      field("Stream frames", controls.frames),
    ],
    [button("CSV", saveAll), isAdmin && !isTenant && button("Run as a batch", runAll)],
  );
  question.className = "card filters";
  return {
    title: "Search",
    content: [question, !isTenant && exporter(() => filterFor(asked())), results],
  };
}

/** @param {() => object} filter */
function exporter(filter) {
  const exportable = catalog.applications.filter((it) => EXPORTS[it.type]);
  const application = choice(exportable.map(({ application_id: id }) => [id, applicationName(id)]));
  const save = () =>
    download(
      `${application.value}.zip`,
      path`/1/applications/${application.value}/export` +
        query({ filter: JSON.stringify(filter()) }),
    );
  return (
    exportable.length > 0 &&
    folded(
      "Export these as a training set",
      rowForm("Export", save, field("With the answers for", application)),
    )
  );
}

/** Takes the matches, newest first, and says which of them need a tile of their own. */
class Sieve {
  /** @param {boolean} keepsEveryFrame */
  constructor(keepsEveryFrame) {
    this.keepsEveryFrame = keepsEveryFrame;
    /** @type {Set<string>} */
    this.seen = new Set();
    /**
     * By camera, the time of its last frame and of its last tile.
     * @type {Map<string, { frame: number, tile: number }>}
     */
    this.bursts = new Map();
  }

  /**
   * Each picture passes once, and of a stream's frames that follow each other, the first.
   * @param {Media} media
   */
  passes({ media_id, gateway_id, network_camera_id, uploaded_by_user, taken_at }) {
    if (this.seen.has(media_id)) return false;
    this.seen.add(media_id);
    if (this.keepsEveryFrame || !network_camera_id || uploaded_by_user) return true;
    const camera = `${gateway_id}/${network_camera_id}`;
    const last = this.bursts.get(camera);
    const follows =
      last &&
      Math.abs(last.frame - taken_at) < BURST_GAP_SECONDS &&
      Math.abs(last.tile - taken_at) < LONGEST_BURST_SECONDS;
    this.bursts.set(camera, { frame: taken_at, tile: follows ? last.tile : taken_at });
    return !follows;
  }
}

/** @param {{ AND: unknown[] }} filter @param {Sieve} sieve @param {AbortSignal} signal */
async function found(filter, sieve, signal) {
  const [grid, note] = [div("tiles"), div("")];
  /** @type {string | undefined} */
  let next = "/1/search";

  async function loadMore() {
    const [wanted, began] = [grid.children.length + PAGE, performance.now()];
    while (
      next &&
      grid.children.length < wanted &&
      performance.now() - began < PATIENCE_MS * (grid.children.length > wanted - PAGE ? 1 : 10) &&
      !signal.aborted
    ) {
      /** @type {List<Association>} */
      const { data, paging } = await post(next, { filter, limit: 100 });
      next = paging?.next && local(paging.next);
      grid.append(...data.filter(({ media }) => sieve.passes(media)).map(tile));
    }
    more.hidden = !next;
    let advice = filter.AND.length
      ? "Try fewer conditions, or a longer time."
      : "No picture is stored yet.";
    if (next) advice = "There may be more further back.";
    fill(note, !grid.children.length && empty("Nothing matches", advice));
  }
  const more = button("Look further back", loadMore);
  await loadMore();
  return [note, grid, h("p", {}, more)];
}

/** @param {Association} match */
function tile({ media, subject, focus }) {
  const picture = new Picture(media.video ? "A frame of the clip" : "The picture");
  const camera = media.input_subject && inputNameOn(media.input_subject, media.gateway_id);
  const [title, badges] = [h("strong", {}, camera ?? media.filename ?? "Picture"), div("badges")];
  const segments = /** @type {Segment[] | false} */ (
    subject.app_data_type === "segment_list" && subject.app_data
  );
  const frame = focus?.frame ?? (segments ? segments[0]?.segment.f0 : undefined);

  async function load() {
    /** @type {Association[]} */
    const associations = await all(path`/1/media/${media.media_id}/subjects?abridged_media=true`);
    const findings = findingsOf(associations).filter((it) => it.focus?.frame === undefined);
    const said = findings.filter((it) => !it.focus?.box || it.subject_uid === subject.subject_uid);
    const rest = said.length - MOST_BADGES;
    fill(badges, said.slice(0, MOST_BADGES).map(findingBadge), rest > 0 && badge(`${rest} more`));
    await picture.showMedia(media, frame, labelsIn(findings), 454);
  }
  const about = [
    media.gateway_id,
    moment(media.taken_at),
    media.external_media_id ?? media.filename,
  ];
  const body = div(
    "tile-body",
    div("tile-title", title, media.video && badge("Clip")),
    hint(about.filter(Boolean).join(" · ")),
    badges,
  );
  const element = link(to("media", media.media_id, { frame }), [picture.stage, body], "tile");
  whenSeen(element, () => load().catch((error) => picture.say(error.message)));
  return element;
}
