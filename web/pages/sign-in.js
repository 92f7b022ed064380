// Asking for a key.

import { signIn } from "../core/api.js";
import { checkbox, field, form, tick } from "../core/controls.js";
import { h } from "../core/dom.js";
import { brand } from "../parts/shell.js";

/** @param {() => Promise<void>} enter */
export function signInPage(enter) {
  const key = h("input", {
    type: "password",
    required: true,
    autocomplete: "current-password",
    pattern: "\\s*[!-~]+\\s*",
  });
  const stays = checkbox(false);
  async function submit() {
    await signIn(key.value.trim(), stays.checked);
    await enter();
  }
  const help =
    "An admin, review or view key. The first one is in `admin.key` in the data directory.";
  const fields = [
    field("Key", key, help),
    tick("Stay signed in, for a screen at the line with a view key", stays),
  ];
  return h(
    "main",
    { className: "sign-in card" },
    h("h1", {}, brand()),
    form("Sign in", submit, fields),
  );
}
