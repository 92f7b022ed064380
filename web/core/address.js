// Addresses of the API's routes and of the console's pages. Users' text never changes their shape.

/** @typedef {Record<string, string | number | boolean | null | undefined>} Fields */

/**
 * For a template such as path`/1/rules/${id}`.
 * @param {TemplateStringsArray} parts
 * @param {(string | number)[]} values
 */
export const path = (parts, ...values) =>
  String.raw({ raw: parts }, ...values.map(encodeURIComponent));

/** Fields that are empty are left out. @param {Fields} fields */
export function query(fields) {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(fields)) {
    if (value || value === 0) search.set(name, String(value));
  }
  return search.size ? `?${search}` : "";
}

/**
 * A link to one of the console's pages.
 * @param {string} page
 * @param {string | null} [id]
 * @param {Fields} [fields]
 */
export const to = (page, id, fields = {}) => `#${page}${id ? path`/${id}` : ""}${query(fields)}`;

/** Shows a page, anew if it is the present one. @param {string} address */
export function go(address) {
  if (location.hash === address) dispatchEvent(new Event("hashchange"));
  else location.hash = address;
}

/**
 * Like `go`, from a form that is done with, so that Back does not return to it.
 * @param {string} address
 */
export const leaveFor = (address) => location.replace(address);

/**
 * Changes the address without showing the page anew, so that Back returns to this state.
 * @param {string} address
 */
export const remember = (address) => history.replaceState(null, "", address);

/** What the browser's address names. */
export function present() {
  const [, page, id, search] = /^#?([^/?]*)\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  const fields = Object.fromEntries(new URLSearchParams(search));
  // Unlike decodeURIComponent, this does not fail on a stray percent sign.
  return { page, id: new URLSearchParams(`id=${id}`).get("id") ?? "", fields };
}
