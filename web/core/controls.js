// Buttons, fields and forms.

import { div, fill, h, keepingFocus, messageOf, problem, worded } from "./dom.js";

/**
 * A value and its words, or a heading with more.
 * @typedef {[string, string] | { group: string, options: [string, string][] }} Option
 */

let lastId = 0;
const newId = () => `control-${++lastId}`;

/** It is there from the start, since a screen reader only reads changes to it. */
export const notices = h("div", { className: "notices", role: "status" });

/** @param {string} message @param {string} [tone] `bad` or `warning` */
export function toast(message, tone = "") {
  const note = div(`toast ${tone}`, worded(message));
  fill(notices, note);
  setTimeout(() => note.remove(), tone ? 12_000 : 3000);
}

/** @param {{ warnings?: string[] }} reply */
export function confirmSaved({ warnings }) {
  if (warnings?.length) toast(`Saved, but ${warnings.join(". Also, ")}`, "warning");
  else toast("Saved");
}

/** @param {() => unknown} action */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    toast(messageOf(error), "bad");
  }
}

/**
 * A disabled button would lose the keyboard's focus.
 * @param {HTMLElement} element
 * @param {() => Promise<void>} work
 */
async function whileBusy(element, work) {
  if (element.ariaDisabled) return;
  element.ariaDisabled = "true";
  await work();
  element.ariaDisabled = null;
}

/**
 * It cannot be pressed again until its action ends.
 * @param {Child} text
 * @param {() => unknown} action
 */
export function button(text, action, className = "") {
  const element = h("button", { type: "button", className }, text);
  element.onclick = () => whileBusy(element, () => attempt(action));
  return element;
}

/**
 * For a button whose text needs its row to be understood.
 * @template {HTMLElement} T
 * @param {string} name
 * @param {T} element
 */
export const named = (name, element) => Object.assign(element, { ariaLabel: name });

/** @param {string} text @param {string} question @param {() => unknown} action */
export const dangerButton = (text, question, action) =>
  button(text, () => confirm(question) && action(), "quiet danger");

/**
 * A failure stands above its buttons until the next try.
 * @param {string} verb @param {() => unknown} action @param {Child} fields @param {Child} [moreButtons]
 */
export function form(verb, action, fields, moreButtons) {
  const submit = h("button", { className: "primary" }, verb);
  const trouble = div("trouble");
  const element = h("form", {}, fields, trouble, div("row buttons", submit, moreButtons));
  element.onsubmit = (event) => {
    event.preventDefault();
    whileBusy(submit, async () => {
      fill(trouble);
      try {
        await action();
      } catch (error) {
        fill(trouble, problem(error));
        trouble.scrollIntoView({ block: "nearest" });
      }
    });
  };
  // The browser cannot point at a wrong field that is folded away.
  const unfold = (/** @type {Event} */ { target }) =>
    target instanceof Element && target.closest("details")?.setAttribute("open", "");
  element.addEventListener("invalid", unfold, true);
  return element;
}

/** A form on one line. @type {typeof form} */
export const rowForm = (...parts) => Object.assign(form(...parts), { className: "row" });

/** @param {string} label @param {HTMLElement} control @param {string} [help] */
export function field(label, control, help) {
  control.id ||= newId();
  const note = help && h("small", { id: newId() }, worded(help));
  if (note) control.setAttribute("aria-describedby", note.id);
  return div("field", h("label", { htmlFor: control.id }, label), control, note);
}

/** @param {string} legend @param {Child[]} children */
export const group = (legend, ...children) => h("fieldset", {}, h("legend", {}, legend), children);

/** @param {string | null | undefined} value @param {Record<string, unknown>} [properties] */
export const textInput = (value, properties = {}) =>
  h("input", {
    value: value ?? "",
    autocomplete: "off",
    ...(properties.required ? { pattern: ".*\\S.*" } : {}),
    ...properties,
  });

/** @param {number | null | undefined} value @param {Record<string, unknown>} [properties] */
export function numberInput(value, properties = {}) {
  const input = h("input", { type: "number", min: "0", value: String(value ?? ""), ...properties });
  input.addEventListener("beforeinput", keepCommaAndMinus);
  return input;
}

/**
 * A browser drops the signs that it does not expect, and so makes 125 of "12,5".
 * @param {InputEvent} event
 */
function keepCommaAndMinus(event) {
  const plain = event.data?.replaceAll(",", ".").replaceAll(/[−–]/g, "-");
  if (!plain || plain === event.data) return;
  event.preventDefault();
  // A number's field shows no cursor position, so nothing else can insert at it.
  document.execCommand("insertText", false, plain);
}

/** @param {HTMLInputElement} input */
export const numberIn = (input) => (input.value ? input.valueAsNumber : null);

/** A share from 0 to 1, shown in percent. @param {number} share */
export const percentInput = (share) =>
  numberInput(Number((share * 100).toFixed(6)), { max: "100", step: "any", required: true });

/** @param {HTMLInputElement} input */
export const shareIn = (input) => Number((input.valueAsNumber / 100).toFixed(8));

/** @param {string | undefined} value */
export const timeInput = (value) => h("input", { type: "datetime-local", value: value ?? "" });

/** Unix seconds for the value of a `timeInput`. @param {string | undefined} value */
export const secondsOf = (value) => Math.max(Date.parse(value ?? "") / 1000, 0) || undefined;

/** Likewise, for the end of a span, which takes in all of its last minute. @type {typeof secondsOf} */
export function endOf(value) {
  const start = secondsOf(value);
  return start && start + 59.999;
}

/** One item to a line. @param {string[]} lines */
export const linesInput = (lines) => h("textarea", { rows: 2, value: lines.join("\n") });

/** @param {HTMLTextAreaElement} input */
export const linesIn = (input) => input.value.split(/\s+/).filter(Boolean);

/** @param {boolean} checked */
export const checkbox = (checked) => h("input", { type: "checkbox", checked });

/** @param {string} label @param {HTMLInputElement} box */
export const tick = (label, box) => h("label", { className: "tick" }, box, label);

/** @param {Option} option @returns {HTMLElement} */
function optionElement(option) {
  if (Array.isArray(option)) return h("option", { value: option[0] }, option[1]);
  return h("optgroup", { label: option.group }, option.options.map(optionElement));
}

/**
 * A `value` that is no option becomes one, so that a form never changes it unasked.
 * @param {Option[]} options
 * @param {string | null} [value]
 */
export function choice(options, value) {
  const select = h("select", {}, options.map(optionElement));
  if (value) {
    const isOffered = [...select.options].some((option) => option.value === value);
    if (!isOffered) select.append(optionElement([value, value]));
    select.value = value;
  }
  return select;
}

/**
 * A text field that suggests these.
 * @param {HTMLInputElement} input
 * @param {string[]} suggestions
 */
export function suggest(input, suggestions) {
  const options = suggestions.map((value) => h("option", { value }));
  const list = h("datalist", { id: newId() }, options);
  input.setAttribute("list", list.id);
  return list;
}

/** Several values, each shown as a chip that removes it. */
export class Chips {
  /** @param {string[]} values @param {(value: string) => string} wordsFor */
  constructor(values, wordsFor) {
    this.element = div("chips");
    this.wordsFor = wordsFor;
    this.values = values;
    this.onchange = () => {};
    this.set(values);
  }

  /** @param {string[]} values */
  set(values) {
    this.values = [...new Set(values)];
    /** @param {string} value */
    const chip = (value) => {
      const drop = () => this.set(this.values.filter((other) => other !== value));
      return named(`Remove ${this.wordsFor(value)}`, button(this.wordsFor(value), drop, "chip"));
    };
    keepingFocus(this.element, () => fill(this.element, this.values.map(chip)));
    this.onchange();
  }

  /**
   * A field that adds one of `options`.
   * @param {string} label
   * @param {Option[]} options
   * @param {string} [help]
   */
  chosenFrom(label, options, help) {
    const select = choice([["", "Add…"], ...options]);
    let isByArrowKey = false;
    const add = () => {
      if (select.value) this.set([...this.values, select.value]);
      select.value = "";
    };
    // A closed list changes with each key, and would add all that is passed on the way.
    select.onkeydown = (event) => {
      isByArrowKey = event.key !== "Enter";
      if (isByArrowKey || !select.value) return;
      event.preventDefault();
      add();
    };
    select.onkeyup = select.onpointerdown = () => (isByArrowKey = false);
    select.onchange = () => isByArrowKey || add();
    select.onblur = add;
    const element = field(label, select, help);
    select.before(this.element);
    return element;
  }

  /**
   * A field that adds what is typed.
   * @param {string} label
   * @param {string[]} suggestions
   * @param {string} [help]
   */
  typedWith(label, suggestions, help) {
    const input = textInput("", { placeholder: "Type a name, then Enter" });
    const add = () => {
      if (input.value.trim()) this.set([...this.values, input.value.trim()]);
      input.value = "";
    };
    input.onchange = add;
    input.onkeydown = (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      add();
    };
    const element = field(label, input, help);
    input.before(this.element, suggest(input, suggestions));
    return element;
  }
}

/**
 * Only what was edited is sent, so that another's change to the rest stands.
 * @param {Record<string, unknown>} before
 * @param {Record<string, unknown>} after
 */
export function changes(before, after) {
  const isChanged = (/** @type {string} */ name) =>
    JSON.stringify(after[name]) !== JSON.stringify(before[name]);
  return Object.fromEntries(Object.entries(after).filter(([name]) => isChanged(name)));
}

/**
 * What each of these controls holds, by its name.
 * @param {Record<string, { value: string }>} controls
 */
export const valuesIn = (controls) =>
  Object.fromEntries(Object.entries(controls).map(([name, { value }]) => [name, value]));
