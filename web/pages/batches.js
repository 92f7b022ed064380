// Running stored pictures through the applications again.

import { path } from "../core/address.js";
import { all, post, remove } from "../core/api.js";
import { inputOptions } from "../core/catalog.js";
import { button, choice, endOf, field, rowForm, secondsOf, timeInput } from "../core/controls.js";
import { badge, card, div, empty, h, hint, refill, table, worded } from "../core/dom.js";
import { count, counted, duration, moment } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { runBatch } from "../parts/batch.js";

/** @type {Record<string, [string, string]>} */
const ENDINGS = {
  DRAFT: ["Draft", ""],
  COMPLETED: ["Done", "good"],
  COMPLETED_WITH_ERRORS: ["Done, with errors", "warning"],
  FAILED: ["Failed", "bad"],
  CANCELED: ["Stopped", ""],
};

/** @param {Visit} visit @returns {Promise<Page>} */
export async function batches({ signal, isAdmin }) {
  const list = div("");
  async function draw() {
    /** @type {Batch[]} */
    const known = await all("/1/batches");
    const rows = known.reverse().map((batch) => row(batch, isAdmin, draw));
    refill(
      list,
      rows.length
        ? table(["Made", "State", "Pictures and clips", "Results", ""], rows)
        : empty(
            "There is no batch",
            "A batch is worth running after a new model or a new application.",
          ),
    );
  }
  const trouble = await keepFresh(1, signal, draw);
  return {
    title: "Batches",
    content: [trouble, isAdmin && starter(draw), card("All batches", list)],
  };
}

/** @param {() => Promise<void>} draw */
function starter(draw) {
  const input = Object.assign(choice(inputOptions()), { required: true });
  const [from, until] = [timeInput(""), timeInput("")];
  async function start() {
    await runBatch({
      subject_uid: input.value,
      start: secondsOf(from.value),
      end: endOf(until.value),
    });
    await draw();
  }
  return card(
    "Look at stored pictures again",
    hint(
      "They go through the applications as those are now, behind live work. Rules count nothing twice, and no webhook is called. Any search can be run as a batch too.",
    ),
    rowForm("Run", start, [field("Camera", input), field("From", from), field("Until", until)]),
  );
}

/** @param {Batch} batch @param {boolean} isAdmin @param {() => Promise<void>} draw */
function row(batch, isAdmin, draw) {
  const {
    batch_id: id,
    status,
    progress,
    eta_seconds,
    processed,
    failed,
    total,
    last_error,
  } = batch;
  const ending = ENDINGS[status];
  const running = [
    h("progress", { value: progress, ariaLabel: "Progress" }),
    eta_seconds !== null && hint(`About ${duration(eta_seconds)} left`),
  ];
  const results = batch.detections_by_tier.reduce((sum, found) => sum + found, 0);
  const action = ending
    ? button("Remove", () => remove(path`/1/batches/${id}`).then(draw), "quiet")
    : button("Stop", () => post(path`/1/batches/${id}/cancel`).then(draw), "quiet");
  action.dataset.batch = id;
  return [
    moment(batch.created_at),
    ending ? badge(...ending) : running,
    [
      `${count(processed)} of ${count(total)}`,
      failed > 0 && `, ${count(failed)} failed`,
      last_error && hint(worded(last_error)),
    ],
    counted(results, "detection"),
    isAdmin && action,
  ];
}
