// How the daemon is doing.

import { to } from "../core/address.js";
import { get } from "../core/api.js";
import { card, div, h, hint, link, refill, table, worded } from "../core/dom.js";
import { bytes, count, counted, duration, moment } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { chart, legend } from "../parts/chart.js";

/**
 * @typedef {{ uploads: number, frames: number, seconds: number }} Minute
 * @typedef {{ name: string | null, uploads: number, last_media_id: string, last_at: number }} Sender
 */

/** @param {Visit} visit @returns {Promise<Page>} */
export async function status({ signal, isTenant }) {
  const body = div("stack");
  const trouble = await keepFresh(3, signal, async () => {
    /** @type {[Status, { minutes: Minute[], senders: Sender[] }]} */
    const [status, { minutes, senders }] = await Promise.all([
      get("/1/status"),
      isTenant ? { minutes: [], senders: [] } : get("/1/status/activity"),
    ]);
    refill(
      body,
      div(
        "figures",
        isTenant ? receiving(status) : [stored(status), telling(status)],
        disk(status),
        sync(status),
      ),
      !isTenant && [activity(minutes), senderList(senders)],
      status.ftp && ftp(status.ftp),
      hint(`camgate ${status.version}, running for ${duration(status.uptime_seconds)}`),
      hint(`Models run on ${status.inference.device} (${status.inference.provider})`),
    );
  });
  return { title: "Status", content: [trouble, body] };
}

/** @param {string} name @param {string} value @param {string} detail @param {Child} [more] */
const figure = (name, value, detail, more) => card(name, div("value", value), hint(detail), more);

/** @param {Status} status */
const receiving = ({ receiver }) =>
  figure("Gateways", count(receiver?.gateways ?? 0), "Looked after by this receiver");

/** @param {Status} status */
const stored = ({ media, media_bytes, pending_captures }) =>
  figure(
    "Pictures and clips",
    count(media),
    `${bytes(media_bytes)}, with ${count(pending_captures)} waiting for a model`,
  );

/** @param {Status} status */
const telling = ({ webhooks: { waiting, delivered, last_error } }) =>
  figure(
    "Webhooks",
    `${count(waiting)} waiting`,
    `${count(delivered)} delivered`,
    waiting > 0 && last_error && hint(worded(last_error)),
  );

/** @param {Status} status */
function disk({ disk: { total_bytes, free_bytes } }) {
  const used = h("progress", {
    value: Number((1 - free_bytes / total_bytes).toFixed(2)),
    ariaLabel: "Disk in use",
  });
  return figure("Disk", `${bytes(free_bytes)} free`, `of ${bytes(total_bytes)}`, used);
}

/** @param {Status} status */
function sync({ sync, receiver }) {
  const link = sync ?? receiver;
  if (!link) return figure("Sync", "Off", "Set sync.broker to reach a tenant.");
  const backlog = sync
    ? `${counted(sync.backlog_events, "event")} and ${counted(sync.backlog_files, "file")} to send`
    : "To the broker";
  const cause = !link.connected && link.last_error && hint(worded(link.last_error));
  return figure("Sync", link.connected ? "Connected" : "Offline", backlog, cause);
}

/** @param {Minute[]} minutes */
function activity(minutes) {
  const series = [
    { name: "From network cameras", colour: "first" },
    { name: "Posted", colour: "second" },
  ];
  const bars = minutes.map(({ frames, uploads }, place) => {
    const ago = minutes.length - place;
    return { label: `−${ago} min`, title: `${ago} min ago`, values: [frames, uploads] };
  });
  const sum = (/** @type {keyof Minute} */ part) =>
    minutes.reduce((total, minute) => total + minute[part], 0);
  // Those from before the start have no time.
  const timed = minutes.reduce((total, it) => total + (it.seconds ? it.uploads : 0), 0);
  return card(
    "Stored in the last hour",
    chart("Pictures stored each minute", series, bars),
    legend(series, [sum("frames"), sum("uploads")]),
    sum("seconds") > 0 &&
      hint(`A post was answered in ${Math.round((1000 * sum("seconds")) / timed)} ms on average.`),
  );
}

/** @param {Sender[]} senders */
function senderList(senders) {
  const row = (/** @type {Sender} */ { name, uploads, last_media_id, last_at }) => [
    name ?? "No key",
    count(uploads),
    link(to("media", last_media_id), moment(last_at)),
  ];
  return (
    senders.length > 0 &&
    card("Posted since the start", table(["Key", "Pictures and clips", "Last"], senders.map(row)))
  );
}

/** @param {Ftp} status */
const ftp = ({ files_stored, files_dropped, files_refused, last_dropped, last_error }) =>
  card(
    "FTP",
    h(
      "p",
      {},
      `${counted(files_stored, "file")} stored, ${count(files_dropped)} dropped, ${count(files_refused)} refused`,
    ),
    last_dropped && hint(`Last dropped: ${last_dropped}`),
    last_error && hint(`Last error: ${last_error}`),
  );
