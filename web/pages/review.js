// Working through an application's review queue, or correcting one chosen picture or box.

import { go, leaveFor, path, query, to } from "../core/address.js";
import { get } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button, choice, field } from "../core/controls.js";
import { div, empty, link } from "../core/dom.js";
import { count } from "../core/format.js";
import { Desk, taskAt } from "../parts/desk.js";

/**
 * What this reviewer has fetched and left is counted too.
 * @param {string} id
 * @returns {Promise<number>}
 */
const pendingOf = async (id) =>
  (await get(path`/1/applications/${id}/feedback/pending?include_own=true`)).pending;

/** @param {Visit} visit @returns {Promise<Page>} */
export async function review({ id, fields, signal }) {
  const { applications } = catalog;
  if (!applications.length) {
    return {
      title: "Review",
      content: empty("There is no application", "Reviews correct what an application has found."),
    };
  }
  const named = applications.find((it) => it.application_id === id);
  if (named && fields.media) return correction(new Desk(named, signal), fields);

  const waiting = await Promise.all(applications.map((it) => pendingOf(it.application_id)));
  const application = named ?? applications[waiting.indexOf(Math.max(...waiting))];
  const words = (/** @type {string} */ id, /** @type {number} */ pending) =>
    `${applicationName(id)} (${count(pending)} waiting)`;
  const picker = choice(
    applications.map(({ application_id: id }, place) => [id, words(id, waiting[place])]),
    application.application_id,
  );
  picker.onchange = () => go(to("review", picker.value));
  const option = picker.selectedOptions[0];
  const desk = new Desk(application, signal);
  await workThrough(desk, (pending) => (option.text = words(application.application_id, pending)));
  return { title: "Review", actions: field("Application", picker), content: desk.element };
}

/** @param {Desk} desk @param {(pending: number) => void} showPending */
async function workThrough(desk, showPending) {
  /** @param {Task} task */
  async function undo(task) {
    await desk.takeBack(task, true);
    showPending(await pendingOf(desk.application.application_id));
    present(task);
  }
  /** @param {() => Promise<void>} [undoLast] */
  const undoButton = (undoLast) => undoLast && button("Undo the last (Z)", undoLast, "quiet");

  /** @param {Task} task @param {() => Promise<void>} [undoLast] */
  function present(task, undoLast) {
    const skip = () => {
      hasSkipped = true;
      return next(false, undoLast);
    };
    desk.show(task, () => next(true, () => undo(task)), {
      s: button("Skip (S)", skip, "quiet"),
      z: undoButton(undoLast),
    });
  }
  let hasSkipped = false;

  /**
   * @param {boolean} resumes whether what was fetched and left comes again
   * @param {() => Promise<void>} [undoLast]
   * @returns {Promise<void>}
   */
  async function next(resumes, undoLast) {
    /** @type {Task[]} */
    const [task] = await get(
      desk.address + query({ limit: 1, include_own: resumes && !hasSkipped }),
    );
    const pending = await pendingOf(desk.application.application_id);
    showPending(pending);
    if (task) return present(task, undoLast);
    const z = undoButton(undoLast);
    const again = () => {
      hasSkipped = false;
      return next(true, undoLast);
    };
    const advice =
      "Unsure results and near misses gather here. Any picture can also be corrected from its own page.";
    const actions = div(
      "row",
      button(pending ? "Return to those you skipped" : "Look again", again),
      z,
    );
    desk.lay(empty(pending ? "Only skipped ones are left" : "Nothing to review", advice, actions), {
      z,
    });
  }
  await next(true);
}

/** @param {Desk} desk @param {Record<string, string>} fields @returns {Promise<Page>} */
async function correction(desk, fields) {
  const id = desk.application.application_id;
  const frame = fields.frame ? Number(fields.frame) : undefined;
  /** @type {Rect | undefined} */
  const box = fields.box ? JSON.parse(fields.box) : undefined;
  const focus = frame === undefined && !box ? null : { frame, box };
  const task = await taskAt(desk.application, { media_id: fields.media, focus });
  const origin = to("media", fields.media, { frame });
  const isAnswered = await get(`${desk.address}/answer${query(desk.placeOf(task))}`);
  const takeBack = () => desk.takeBack(task, false).then(() => leaveFor(origin));
  desk.show(task, () => leaveFor(origin), {
    z: isAnswered ? button("Take the answer back (Z)", takeBack, "quiet") : undefined,
    escape: link(origin, "Cancel", "button quiet"),
  });
  return {
    title: `Correct ${applicationName(id)}`,
    back: [origin, task.media.video ? "The clip" : "The picture"],
    content: desk.element,
  };
}
