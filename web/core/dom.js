// Building pages. Text only ever becomes text nodes, so nothing that a user wrote can be markup.

import { inOwnWords } from "./wording.js";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Record<string, unknown>} properties @param {Child[]} children
 */
export function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  fill(element, children);
  return /** @type {HTMLElementTagNameMap[Tag]} */ (element);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  fill(element, children);
  return element;
}

/** @param {Element} element @param {Child[]} children */
export const fill = (element, ...children) => element.replaceChildren(...nodes(children));

/** @param {Child} child @returns {(Node | string)[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child instanceof Node) return [child];
  return child || child === 0 ? [String(child)] : [];
}

/**
 * Like `fill`, for a part that is drawn again and again. If nothing has changed it is left alone, and
 * otherwise the keyboard's focus keeps its place.
 * @param {Element} element @param {Child[]} children
 */
export function refill(element, ...children) {
  const fresh = /** @type {Element} */ (element.cloneNode());
  fill(fresh, children);
  if (fresh.isEqualNode(element)) return;
  keepingFocus(element, () => element.replaceChildren(...fresh.childNodes));
}

/** @param {Element} element @param {() => void} change */
export function keepingFocus(element, change) {
  /** @returns {HTMLElement[]} */
  const controls = () => Array.from(element.querySelectorAll("a, button, input, select, summary"));
  const place = controls().findIndex((control) => control === document.activeElement);
  change();
  if (place >= 0) (controls()[place] ?? controls().at(-1))?.focus({ preventScroll: true });
}

/** @param {string} className @param {Child[]} children */
export const div = (className, ...children) => h("div", { className }, children);

/** @param {Child[]} children */
export const hint = (...children) => h("p", { className: "hint" }, children);

/** @param {string} href @param {Child} text */
export const link = (href, text, className = "") => h("a", { href, className }, text);

/** @param {Child} title @param {Child[]} children */
export const card = (title, ...children) =>
  h("section", { className: "card" }, h("h2", {}, title), children);

/** @param {Child} title @param {Child} actions @param {Child[]} children */
export const cardWith = (title, actions, ...children) =>
  h(
    "section",
    { className: "card" },
    div("heading", h("h2", {}, title), div("row", actions)),
    children,
  );

/** @param {string} title @param {Child} advice @param {Child} [action] */
export const empty = (title, advice, action) =>
  div("empty", h("strong", {}, title), hint(advice), action);

/** @param {string} text @param {string} [tone] `good`, `bad` or `warning` */
export const badge = (text, tone = "") => h("span", { className: `badge ${tone}` }, text);

/** One of the daemon's messages, in which names are between backticks. @param {string} original */
export function worded(original) {
  const message = inOwnWords(original);
  const isSentence = /^[a-z]+ /.test(message) && !message.startsWith("camgate");
  const text = isSentence ? message[0].toUpperCase() + message.slice(1) : message;
  return text.split("`").map((part, place) => (place % 2 ? h("code", {}, part) : part));
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {unknown} error */
export const problem = (error) =>
  h("p", { className: "problem", role: "alert" }, worded(messageOf(error)));

/** Those with no value are left out. @param {Record<string, Child>} values */
export function facts(values) {
  const given = Object.entries(values).filter(([, value]) => value);
  return h(
    "dl",
    {},
    given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/**
 * On a phone each row becomes a block, with the headings beside its cells.
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  /** @param {Child} content @param {number} column */
  function cell(content, column) {
    const element = h("td", {}, content);
    element.dataset.heading = headings[column];
    return element;
  }
  const head = headings.map((text) => h("th", {}, text || div("unseen", "Actions")));
  const body = rows.map((cells) => h("tr", {}, cells.map(cell)));
  return h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body));
}

/** @param {string} title @param {Child[]} children */
export const folded = (title, ...children) =>
  h("details", {}, h("summary", {}, title), div("stack", children));

/**
 * Runs `action` once, when `element` comes near the screen.
 * @param {Element} element
 * @param {() => void} action
 */
export function whenSeen(element, action) {
  /** @param {IntersectionObserverEntry[]} entries */
  function look(entries) {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    watcher.disconnect();
    action();
  }
  const watcher = new IntersectionObserver(look, { rootMargin: "400px" });
  watcher.observe(element);
}
