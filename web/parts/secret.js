// A new key, which is shown only once.

import { path } from "../core/address.js";
import { h, hint } from "../core/dom.js";

/** @param {Key} made */
export function newSecret({ key = "", subject_uid }) {
  const secret = (/** @type {string} */ text) => h("code", { className: "secret" }, text);
  if (!subject_uid) return [hint("This key is shown only now."), secret(key)];
  const isLoopback = /^(localhost|127\.|\[::1])/.test(location.hostname);
  return [
    hint("Paste this address into the camera. It is shown only now."),
    secret(location.origin + path`/1/subjects/${subject_uid}/media?key=${key}`),
    hint("For FTP, the password is the key at its end."),
    isLoopback &&
      hint(
        `A camera cannot reach ${location.hostname}: put the gateway's LAN address in its place.`,
      ),
  ];
}
