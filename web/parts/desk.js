// Answering one task at a time, with its form and its keys.

import { path, query } from "../core/address.js";
import { post, remove } from "../core/api.js";
import { button, toast } from "../core/controls.js";
import { badge, card, div, fill, hint } from "../core/dom.js";
import { answerForm } from "./answers.js";
import { isResultOf, loadMedia } from "./findings.js";
import { isSameBox } from "./geometry.js";
import { onlyOneOf, verdictSubjects } from "./verdicts.js";

/** @type {Record<string, string>} */
const REASONS = {
  uncertain: "The model was unsure",
  near_miss: "Just under the threshold",
  forced: "Review was asked for",
};

const LEAST_LOOK_MS = 400;

/**
 * With what the application, or a person, has said there.
 * @param {Application} application @param {Crop} place @returns {Promise<Task>}
 */
export async function taskAt(application, { media_id, focus }) {
  const { media, at } = await loadMedia(media_id);
  const subjects = at(focus?.frame).filter(
    (it) => isResultOf(it, application) && isSameBox(it.focus?.box, focus?.box),
  );
  return { media, focus, subjects };
}

export class Desk {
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
    const verdicts = verdictSubjects(this.application) ?? [];
    /** @param {string} words @param {string | undefined} uid */
    const verdictButton = (words, uid) =>
      uid === undefined
        ? undefined
        : button(words, () => send({ subjects: onlyOneOf(this.application, uid, task) }));
    function confirm() {
      const subjects = form.statements();
      const said = subjects.filter(
        (it) => it.result === "True" && verdicts.includes(it.subject_uid),
      );
      if (verdicts.length && said.length !== 1)
        throw new Error("A part is good or bad. Press “It is good” or “It is bad”.");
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
      g: verdictButton("It is good (G)", verdicts[0]),
      b: verdictButton("It is bad (B)", verdicts[1]),
      r:
        picksOne || verdicts.length
          ? undefined
          : button("Nothing there (R)", () => send({ answer: "nothing_there" })),
      u: button("Unsure (U)", () => send({ answer: "unsure", subjects: doubted() })),
      ...more,
    };
    if (task.reason && this.hasAnswered) {
      // Or the second half of a double click would answer for a picture that nobody has seen.
      const answers = [buttons.enter, buttons.g, buttons.b, buttons.r, buttons.u];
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
