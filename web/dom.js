// Building pages. Text only ever becomes text nodes, so nothing that a user wrote can be markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Record<string, unknown>} properties @param {Child[]} children
 */
export function h(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, properties);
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

/** @param {string} className @param {Child[]} children */
export const div = (className, ...children) => h("div", { className }, children);

/** @param {Child[]} children */
export const hint = (...children) => h("p", { className: "hint" }, children);

/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) =>
  h("section", { className: "card" }, h("h2", {}, title), children);

/** @param {string} title @param {Child} advice */
export const empty = (title, advice) => div("empty", h("strong", {}, title), hint(advice));

/** @param {unknown} error */
export const problem = (error) =>
  h(
    "p",
    { className: "problem", role: "alert" },
    error instanceof Error ? error.message : String(error),
  );

/** @param {string} text @param {string} [tone] */
export const badge = (text, tone = "") => h("span", { className: `badge ${tone}` }, text);

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) =>
  h("label", { className: "field" }, h("span", {}, label), control);

/** @param {(string | [string, string])[]} options values, or values with their words */
export function choice(options) {
  const pairs = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return h(
    "select",
    {},
    pairs.map(([value, text]) => h("option", { value }, text)),
  );
}

/** @param {string[]} headings @param {Child[][]} rows */
export function table(headings, rows) {
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      headings.map((text) => h("th", {}, text)),
    ),
  );
  const body = h(
    "tbody",
    {},
    rows.map((cells) =>
      h(
        "tr",
        {},
        cells.map((cell) => h("td", {}, cell)),
      ),
    ),
  );
  return div("scroll", h("table", {}, head, body));
}

/** @param {string} message @param {string} [tone] */
export function toast(message, tone = "") {
  const note = h("div", { className: `toast ${tone}`, role: "status" }, message);
  document.querySelector(".toast")?.remove();
  document.body.append(note);
  setTimeout(() => note.remove(), tone ? 8000 : 2500);
}

/** @param {() => unknown} action */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    toast(error instanceof Error ? error.message : String(error), "bad");
  }
}

/** It cannot be pressed again until its action ends. @param {string} text @param {() => unknown} action */
export function button(text, action, className = "") {
  const element = h("button", { type: "button", className }, text);
  element.onclick = async () => {
    element.disabled = true;
    await attempt(action);
    element.disabled = false;
  };
  return element;
}

/** @param {string} verb @param {() => unknown} action @param {Child[]} fields */
export function form(verb, action, ...fields) {
  const element = h(
    "form",
    { className: "row" },
    fields,
    h("button", { className: "primary" }, verb),
  );
  element.onsubmit = (event) => {
    event.preventDefault();
    attempt(action);
  };
  return element;
}

/**
 * Runs `refresh` now and then until the user leaves. The element returned shows a failure while it lasts.
 * @param {number} seconds @param {AbortSignal} signal @param {() => Promise<void>} refresh
 */
export async function keepFresh(seconds, signal, refresh) {
  const trouble = div("");
  const later = () => setTimeout(again, seconds * 1000);
  async function again() {
    if (signal.aborted) return;
    if (!document.hidden)
      await refresh().then(
        () => fill(trouble),
        (error) => fill(trouble, problem(error)),
      );
    later();
  }
  await refresh();
  later();
  return trouble;
}
