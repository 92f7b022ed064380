// Working through an application's review queue, or correcting one chosen picture or box.

import { go, leaveFor, path, query, to } from "../core/address.js";
import { get, post, remove } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button, choice, field, toast } from "../core/controls.js";
import { badge, card, div, empty, fill, hint, link } from "../core/dom.js";
import { count } from "../core/format.js";
import { answerForm } from "../parts/answers.js";
import { isResultOf, loadMedia } from "../parts/findings.js";
import { isSameBox } from "../parts/geometry.js";

/** @type {Record<string, string>} */
const REASONS = {
  uncertain: "The model was unsure",
  near_miss: "Just under the threshold",
  forced: "Review was asked for",
};

const LEAST_LOOK_MS = 400;

/**
 * What this reviewer has fetched and left is counted too.
 * @param {string} id
 * @returns {Promise<number>}
 */
const pendingOf = async (id) =>
  (await get(path`/1/applications/${id}/feedback/pending?include_own=true`)).pending;

/** One task at a time, with its form and its keys. */
class Desk {
  /** @param {Application} application @param {AbortSignal} signal */
  constructor(application, signal) {
    this.application = application;
    this.address = path`/1/applications/${application.application_id}/feedback`;
    this.element = div("stack");
    this.hasAnswered = false;
    /** @type {(event: KeyboardEvent) => boolean | undefined} */
    this.press = () => false;
    const onKey = (/** @type {KeyboardEvent} */ event) =>
      isOurs(event) && this.press(event) && event.preventDefault();
    addEventListener("keydown", onKey, { signal });
  }

  /** @param {Task} task */
  placeOf = ({ media, focus }) => ({
    media_id: media.media_id,
    focus: focus && JSON.stringify(focus),
  });

  /** @param {Task} task @param {boolean} onlyOwn */
  async takeBack(task, onlyOwn) {
    await remove(this.address + query({ ...this.placeOf(task), only_own: onlyOwn }));
    toast("Taken back");
  }

  /**
   * @param {Child} content
   * @param {Record<string, HTMLElement | undefined>} buttons by their keys
   * @param {Answer["press"]} [press]
   */
  lay(content, buttons, press) {
    this.press = (event) => {
      const target = buttons[event.key.toLowerCase()];
      if (target && !event.repeat) target.click();
      return Boolean(target) || press?.(event);
    };
    fill(this.element, content);
  }

  /**
   * @param {Task} task
   * @param {() => unknown} afterwards
   * @param {Record<string, HTMLElement | undefined>} more buttons, by their keys
   */
  show(task, afterwards, more) {
    const began = performance.now();
    const outputs = this.application.output_subjects;
    const answerable = task.subjects.filter((it) => outputs.includes(it.subject_uid));
    const form = answerForm(this.application, { ...task, subjects: answerable });
    /** @param {{ subjects?: Statement[], answer?: string }} said */
    const send = async (said) => {
      if (!(await form.drawn)) throw new Error("The picture is not shown, so nothing was saved.");
      const decision_time = (performance.now() - began) / 1000;
      const place = { media_id: task.media.media_id, focus: task.focus };
      await post(this.address, { ...place, ...said, decision_time });
      toast("Saved");
      this.hasAnswered = true;
      await afterwards();
    };
    const picksOne = ["classification", "nearest_example"].includes(this.application.type);
    function confirm() {
      const subjects = form.statements();
      if (picksOne && !subjects.length) throw new Error("Choose what it is first.");
      // Outside the queue, it may be empty only because no model has looked.
      if (!subjects.length && !task.reason)
        throw new Error("Nothing is marked. Mark what is there, or press “Nothing there”.");
      return send({ subjects });
    }
    // What was drawn is kept, for whoever looks at it next.
    const doubted = () =>
      form.statements().flatMap((it) => (it.app_data ? { ...it, result: "Sidelined" } : []));
    const buttons = {
      enter: button("Confirm (Enter)", confirm, "primary"),
      r: picksOne
        ? undefined
        : button("Nothing there (R)", () => send({ answer: "nothing_there" })),
      u: button("Unsure (U)", () => send({ answer: "unsure", subjects: doubted() })),
      ...more,
    };
    if (task.reason && this.hasAnswered) {
      // Or the second half of a double click would answer for a picture that nobody has seen.
      const answers = [buttons.enter, buttons.r, buttons.u];
      answers.forEach((answer) => answer?.setAttribute("aria-disabled", "true"));
      const allow = () => answers.forEach((answer) => answer?.removeAttribute("aria-disabled"));
      form.drawn.then(() => setTimeout(allow, LEAST_LOOK_MS));
    }
    const reason = task.reason && div("badges", badge(REASONS[task.reason]));
    const panel = card(
      "Your answer",
      reason,
      form.controls,
      div("row", Object.values(buttons)),
      hint(form.help),
    );
    this.lay(div("columns", form.stage, panel), buttons, form.press);
  }
}

/**
 * Typing, the browser's shortcuts, and Enter on a link or button keep their usual meaning.
 * @param {KeyboardEvent} event
 */
function isOurs({ target, key, ctrlKey, metaKey, altKey, defaultPrevented }) {
  const usual = key === "Enter" ? "a, summary, button:focus-visible, form *" : "input, select";
  return !(
    defaultPrevented ||
    ctrlKey ||
    metaKey ||
    altKey ||
    (target instanceof Element && target.matches(usual))
  );
}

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
  const { media, at } = await loadMedia(fields.media);
  const subjects = at(frame).filter(
    (it) => isResultOf(it, desk.application) && isSameBox(it.focus?.box, box),
  );
  const origin = to("media", media.media_id, { frame });
  const focus = frame === undefined && !box ? null : { frame, box };
  const task = { media, focus, subjects };
  const isAnswered = await get(`${desk.address}/answer${query(desk.placeOf(task))}`);
  const takeBack = () => desk.takeBack(task, false).then(() => leaveFor(origin));
  desk.show(task, () => leaveFor(origin), {
    z: isAnswered ? button("Take the answer back (Z)", takeBack, "quiet") : undefined,
    escape: link(origin, "Cancel", "button quiet"),
  });
  return {
    title: `Correct ${applicationName(id)}`,
    back: [origin, media.video ? "The clip" : "The picture"],
    content: desk.element,
  };
}
