// Calls to the daemon, and the sign-in that they carry.

// The sign-in is a token in local storage. It is no cookie, since a browser would also send that to
// every other port of the host, and with other sites' requests.
const TOKEN = "token";
// A screen at the line must outlast a restart, which ends all tokens. Only a view key is kept.
const KEPT_KEY = "key";
const NO_ANSWER = "camgate does not answer. Check the network, and that it is running.";
/** A cable that is pulled gives no error by itself. */
const PATIENCE_MS = 60_000;

export class Refusal extends Error {
  /** @param {number} status 0 if there was no answer @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const isSignedIn = () => localStorage.getItem(TOKEN) !== null;

/** @param {string} key @param {boolean} keepsKey */
export async function signIn(key, keepsKey) {
  const token = await tokenFor(key);
  const { role } = await (await send("GET", "/1/users/current", token)).json();
  if (role === "camera") throw new Refusal(403, "A camera key cannot sign in.");
  if (keepsKey && role !== "view") {
    throw new Refusal(403, "Only a view key can stay signed in. Make one on the Keys page.");
  }
  localStorage.setItem(TOKEN, token);
  if (keepsKey) localStorage.setItem(KEPT_KEY, key);
}

/** The daemon ends the token too, so that no copy of it goes on working. */
export async function signOut() {
  const token = localStorage.getItem(TOKEN);
  forgetSignIn();
  // If the daemon is away, its restart ends the token.
  if (token) await send("DELETE", "/1/token", token).catch(() => {});
}

function forgetSignIn() {
  localStorage.removeItem(TOKEN);
  localStorage.removeItem(KEPT_KEY);
  dispatchEvent(new Event("signedout"));
}

/** A page that is left open stays signed in. */
export async function prolongSignIn() {
  const { access_token } = await get("/1/token");
  if (isSignedIn()) localStorage.setItem(TOKEN, access_token);
}

/** @param {string} key @returns {Promise<string>} */
async function tokenFor(key) {
  const reply = await (await send("GET", "/1/token", key)).json();
  return reply.access_token;
}

/** All the calls that fail together wait for one new token. @type {Promise<string> | undefined} */
let renewal;

/** @template T @param {(token: string) => Promise<T>} request @returns {Promise<T>} */
async function signed(request) {
  const isRefused = (/** @type {unknown} */ error) =>
    error instanceof Refusal && error.status === 401;
  const [token, key] = [localStorage.getItem(TOKEN), localStorage.getItem(KEPT_KEY)];
  if (!token) {
    forgetSignIn();
    throw new Refusal(401, "You are signed out.");
  }
  try {
    return await request(token).catch(async (error) => {
      if (!isRefused(error) || !key) throw error;
      renewal ??= tokenFor(key).finally(() => (renewal = undefined));
      const renewed = await renewal;
      localStorage.setItem(TOKEN, renewed);
      return request(renewed);
    });
  } catch (error) {
    if (isRefused(error)) forgetSignIn();
    throw error;
  }
}

/**
 * @param {string} method @param {string} address @param {string} secret
 * @param {{ body?: object, signal?: AbortSignal }} [options]
 */
async function send(method, address, secret, { body, signal } = {}) {
  /** @type {RequestInit} */
  const request = {
    method,
    headers: { authorization: `Bearer ${secret}` },
    // Or the browser would answer a refusal with a password dialog of its own.
    credentials: "omit",
    body: body instanceof FormData ? body : JSON.stringify(body),
    signal,
  };
  const response = await fetch(address, request).catch(() => {
    throw new Refusal(0, NO_ANSWER);
  });
  if (response.ok) return response;
  throw refusal(response.status, await response.text());
}

/** A proxy's refusal is no JSON. @param {number} status @param {string} text */
function refusal(status, text) {
  try {
    return new Refusal(status, JSON.parse(text).message);
  } catch {
    return new Refusal(status, `${NO_ANSWER} (HTTP ${status})`);
  }
}

/**
 * @param {string} method @param {string} address
 * @param {{ body?: object, signal?: AbortSignal }} [options]
 */
export const call = (method, address, options) =>
  signed((token) => send(method, address, token, options));

/** @param {string} address @param {AbortSignal} [signal] @returns {Promise<any>} */
export async function get(address, signal) {
  const limit = AbortSignal.timeout(PATIENCE_MS);
  const options = { signal: signal ? AbortSignal.any([signal, limit]) : limit };
  return (await call("GET", address, options)).json();
}

/** @param {string} address @param {object} [body] @returns {Promise<any>} */
export async function post(address, body) {
  const response = await call("POST", address, { body });
  return response.status === 204 ? null : response.json();
}

/** @param {string} address */
export const remove = (address) => call("DELETE", address);

/** @param {string} address @param {AbortSignal} [signal] */
export const blob = async (address, signal) => (await call("GET", address, { signal })).blob();

/** The rows of every page. @param {string} address @returns {Promise<any[]>} */
export async function all(address) {
  const { data, paging } = await get(address);
  return paging?.next ? [...data, ...(await all(local(paging.next)))] : data;
}

/**
 * Like `post`, since only the older interface tells how much has been sent.
 * @param {string} address @param {FormData} body @param {(share: number) => void} onProgress
 * @returns {Promise<any>}
 */
export async function upload(address, body, onProgress) {
  // This interface would answer a refused token with a password dialog, so that is found out first.
  await get("/1/users/current");
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", address);
    request.setRequestHeader("authorization", `Bearer ${localStorage.getItem(TOKEN)}`);
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    request.onerror = () => reject(new Refusal(0, NO_ANSWER));
    request.onload = () => {
      if (request.status === 200) resolve(JSON.parse(request.responseText));
      else reject(refusal(request.status, request.responseText));
    };
    request.send(body);
  });
}

/** Behind a proxy, the daemon may know itself by another address. @param {string} address */
export function local(address) {
  const { pathname, search } = new URL(address);
  return pathname + search;
}

/** Saves a reply as a file. @param {string} name @param {string} address @param {object} [body] */
export async function download(name, address, body) {
  const response = await call(body ? "POST" : "GET", address, { body });
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
