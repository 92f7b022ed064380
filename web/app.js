// Signing in, and showing the page that the address names.

import { get, isSignedIn, Refusal, signIn, signOut } from "./api.js";
import { button, div, field, fill, form, h, hint, problem } from "./dom.js";
import { applications } from "./pages/applications.js";
import { cameras } from "./pages/cameras.js";
import { gateways } from "./pages/gateways.js";
import { keys } from "./pages/keys.js";
import { live } from "./pages/live.js";
import { media } from "./pages/media.js";
import { overview } from "./pages/overview.js";
import { review } from "./pages/review.js";
import { search } from "./pages/search.js";
import { teach } from "./pages/teach.js";

/** @type {Record<string, (visit: Visit) => Promise<Child>>} */
const PAGES = {
  overview,
  live,
  search,
  media,
  review,
  teach,
  cameras,
  applications,
  keys,
  gateways,
};

/** @type {{ name: string, isAdmin: boolean, isTenant: boolean } | undefined} */
let user;
let visit = new AbortController();

const brand = () => div("brand", h("img", { src: "/console/icon.svg", alt: "" }), "camgate");
/** @param {string} name */
const title = (name) => name[0].toUpperCase() + name.slice(1);

function askForKey() {
  user = undefined;
  visit.abort();
  if (document.querySelector(".sign-in")) return;
  const key = h("input", {
    type: "password",
    required: true,
    autocomplete: "current-password",
    pattern: "\\s*[!-~]+\\s*",
  });
  const enter = () => signIn(key.value.trim()).then(start);
  const advice = hint(
    "Use an admin or review key. The first admin key is in the file admin.key in the data directory.",
  );
  fill(
    document.body,
    h(
      "main",
      { className: "sign-in card" },
      brand(),
      form("Sign in", enter, field("Key", key)),
      advice,
    ),
  );
  key.focus();
}

async function show() {
  if (!user) return;
  visit.abort();
  visit = new AbortController();
  const [asked, ...args] = location.hash.slice(1).split("/").map(encodeURIComponent);
  const page = Object.hasOwn(PAGES, asked) ? asked : "overview";
  const listed = user.isTenant ? ["gateways"] : ["review", "teach", "cameras", "applications"];
  const links = ["overview", "live", "search", ...listed, ...(user.isAdmin ? ["keys"] : [])].map(
    (name) => h("a", { href: `#${name}`, ariaCurrent: name === page ? "page" : null }, title(name)),
  );
  const account = div("account", user.name, button("Sign out", signOut, "quiet"));
  const main = h("main", {}, hint("Loading…"));
  document.title = `${title(page)} · camgate`;
  const header = h("header", {}, brand(), h("nav", {}, links), account);
  fill(document.body, header, main, document.querySelector(".toast"));
  const content = await PAGES[page]({ args, signal: visit.signal, ...user }).catch((error) => [
    problem(error),
    button("Try again", show),
  ]);
  fill(main, h("h1", {}, title(page)), content);
}

async function start() {
  if (!isSignedIn()) return askForKey();
  try {
    const [caller, status] = await Promise.all([get("/1/users/current"), get("/1/status")]);
    user = {
      name: caller.user_id,
      isAdmin: caller.role === "admin",
      isTenant: Boolean(status.receiver),
    };
    await show();
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) return;
    fill(document.body, h("main", {}, problem(error), button("Try again", start)));
  }
}

addEventListener("hashchange", show);
addEventListener("signedout", askForKey);
start();
