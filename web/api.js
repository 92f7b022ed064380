// Calls to the daemon.

// The sign-in is a token in local storage, never the key. It is no cookie, since a browser would
// also send that to every other port of the host, and with other sites' requests.
const TOKEN = "token";

export const isSignedIn = () => localStorage.getItem(TOKEN) !== null;

/** @param {string} key */
export async function signIn(key) {
  const reply = await (await call("GET", "/1/token", undefined, key)).json();
  await call("GET", "/1/status", undefined, reply.access_token);
  localStorage.setItem(TOKEN, reply.access_token);
}

export function signOut() {
  localStorage.removeItem(TOKEN);
  dispatchEvent(new Event("signedout"));
}

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} method @param {string} path @param {object} [body] */
export async function call(method, path, body, key = localStorage.getItem(TOKEN)) {
  /** @type {RequestInit} */
  const request = {
    method,
    headers: { authorization: `Bearer ${key}` },
    // Or the browser would answer a refusal with a password dialog of its own.
    credentials: "omit",
    body: body instanceof FormData ? body : JSON.stringify(body),
  };
  const response = await fetch(path, request).catch(() => {
    throw new Refusal(0, "camgate does not answer. Check the network, and that it is running.");
  });
  if (response.ok) return response;
  if (response.status === 401) signOut();
  const reply = await response.json().catch(() => ({ message: response.statusText }));
  throw new Refusal(response.status, reply.message);
}

/** @param {string} path */
export const get = async (path) => (await call("GET", path)).json();

/** @param {string} path @param {object} [body] */
export const post = async (path, body) => (await call("POST", path, body)).json();

/** The rows of every page. @param {string} path @returns {Promise<any[]>} */
export async function all(path) {
  const { data, paging } = await get(path);
  return paging?.next ? [...data, ...(await all(local(paging.next)))] : data;
}

/** Behind a proxy, the daemon may know itself by another address. @param {string} address */
export function local(address) {
  const { pathname, search } = new URL(address);
  return pathname + search;
}

/** @param {Response} response @param {string} name */
export async function save(response, name) {
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
