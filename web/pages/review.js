// Working through an application's review queue, or correcting one chosen picture or box.

import { go, leaveFor, path, query, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button, choice, field, toast } from "../core/controls.js";
import { badge, card, div, empty, fill, hint, link } from "../core/dom.js";
import { count } from "../core/format.js";
import { answerForm } from "../parts/answers.js";
import { loadMedia } from "../parts/findings.js";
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

  /** @param {Task} task @param {Statement[]} subjects @param {number} [seconds] */
  answer({ media, focus }, subjects, seconds) {
    return post(this.address, {
      media_id: media.media_id,
      focus,
      subjects,
      decision_time: seconds,
    });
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
   * @param {(said: Statement[]) => unknown} afterwards
   * @param {Record<string, HTMLElement | undefined>} more buttons, by their keys
   */
  show(task, afterwards, more) {
    const began = performance.now();
    const form = answerForm(this.application, task);
    /** @param {Statement[]} said */
    const send = async (said) => {
      await this.answer(task, said, (performance.now() - began) / 1000);
      toast("Saved");
      this.hasAnswered = true;
      await afterwards(said);
    };
    const picksOne = ["classification", "nearest_example"].includes(this.application.type);
    const buttons = {
      enter: button("Confirm (Enter)", () => send(form.statements()), "primary"),
      r: picksOne
        ? undefined
        : button("Reject all (R)", () => send(allAs("False", form.statements()))),
      u: button("Unsure (U)", () => send(allAs("Sidelined", form.statements()))),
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

/** @param {string} result @param {Statement[]} statements */
const allAs = (result, statements) =>
  statements.map(({ subject_uid }) => ({ subject_uid, result }));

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
  /**
   * An answer cannot be unsaid, so it is set aside until it is given anew.
   * @param {Task} task
   * @param {Statement[]} said
   */
  async function undo(task, said) {
    await desk.answer(task, allAs("Sidelined", said));
    toast("Undone. It counts as unsure until you answer again.");
    // What the first answer named must be denied if the next one leaves it out.
    const added = said.filter(({ subject_uid }) =>
      task.subjects.every((it) => it.subject_uid !== subject_uid),
    );
    const nothing = added.map(({ subject_uid }) => ({
      subject_uid,
      probability: 0,
      app_data_type: null,
      app_data: null,
    }));
    const again = { ...task, subjects: [...task.subjects, ...nothing] };
    desk.show(again, (anew) => next(true, () => undo(again, anew)), {});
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
    const z = undoLast && button("Undo the last (Z)", undoLast, "quiet");
    if (task) {
      const skip = () => {
        hasSkipped = true;
        return next(false, undoLast);
      };
      return desk.show(task, (said) => next(true, () => undo(task, said)), {
        s: button("Skip (S)", skip, "quiet"),
        z,
      });
    }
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
  const { application_id: id, output_subjects } = desk.application;
  const frame = fields.frame ? Number(fields.frame) : undefined;
  /** @type {Rect | undefined} */
  const box = fields.box ? JSON.parse(fields.box) : undefined;
  const { media, at } = await loadMedia(fields.media);
  const outputs = at(frame).filter(
    (it) => output_subjects.includes(it.subject_uid) && isSameBox(it.focus?.box, box),
  );
  // Where several applications have a result for one subject, only this one's is corrected.
  const own = outputs.filter(({ app_id }) => !app_id || app_id === id);
  const subjects = outputs.filter(
    (it) => own.includes(it) || own.every(({ subject_uid }) => subject_uid !== it.subject_uid),
  );
  const origin = to("media", media.media_id, { frame });
  const focus = frame === undefined && !box ? null : { frame, box };
  desk.show({ media, focus, subjects }, () => leaveFor(origin), {
    escape: link(origin, "Cancel", "button quiet"),
  });
  return {
    title: `Correct ${applicationName(id)}`,
    back: [origin, media.video ? "The clip" : "The picture"],
    content: desk.element,
  };
}
