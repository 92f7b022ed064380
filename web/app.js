// Showing the page that the address names, once somebody has signed in.

import { present } from "./core/address.js";
import { get, isSignedIn, prolongSignIn, Refusal } from "./core/api.js";
import { loadCatalog } from "./core/catalog.js";
import { button, notices } from "./core/controls.js";
import { fill, h, problem } from "./core/dom.js";
import { addCamera } from "./pages/add-camera.js";
import { application } from "./pages/application.js";
import { applications } from "./pages/applications.js";
import { batches } from "./pages/batches.js";
import { camera } from "./pages/camera.js";
import { cameras } from "./pages/cameras.js";
import { gateway } from "./pages/gateway.js";
import { gateways } from "./pages/gateways.js";
import { keys } from "./pages/keys.js";
import { learn } from "./pages/learn.js";
import { media } from "./pages/media.js";
import { model } from "./pages/model.js";
import { models } from "./pages/models.js";
import { nameBox } from "./pages/name-box.js";
import { newJob } from "./pages/new-job.js";
import { occurrences } from "./pages/occurrences.js";
import { review } from "./pages/review.js";
import { rule } from "./pages/rule.js";
import { screen } from "./pages/screen.js";
import { search } from "./pages/search.js";
import { signInPage } from "./pages/sign-in.js";
import { status } from "./pages/status.js";
import { teach } from "./pages/teach.js";
import { tryPicture } from "./pages/try-picture.js";
import { Shell } from "./parts/shell.js";

/**
 * `section` is the menu's entry that a page belongs to.
 * @type {Record<string, { build: (visit: Visit) => Promise<Page>, section: string, only?: string, needsAdmin?: boolean }>}
 */
const PAGES = {
  cameras: { build: cameras, section: "cameras", only: "gateway" },
  camera: { build: camera, section: "cameras", only: "gateway" },
  "add-camera": { build: addCamera, section: "cameras", only: "gateway", needsAdmin: true },
  "try-picture": { build: tryPicture, section: "cameras", only: "gateway", needsAdmin: true },
  rule: { build: rule, section: "cameras", needsAdmin: true },
  occurrences: { build: occurrences, section: "occurrences" },
  screen: { build: screen, section: "occurrences", only: "gateway" },
  search: { build: search, section: "search" },
  media: { build: media, section: "search" },
  review: { build: review, section: "review", only: "gateway" },
  teach: { build: teach, section: "teach", only: "gateway" },
  "name-box": { build: nameBox, section: "teach", only: "gateway", needsAdmin: true },
  "new-job": { build: newJob, section: "teach", only: "gateway", needsAdmin: true },
  learn: { build: learn, section: "teach", only: "gateway", needsAdmin: true },
  applications: { build: applications, section: "applications", only: "gateway" },
  application: { build: application, section: "applications", only: "gateway" },
  models: { build: models, section: "models" },
  model: { build: model, section: "models" },
  batches: { build: batches, section: "batches", only: "gateway" },
  keys: { build: keys, section: "keys", needsAdmin: true },
  status: { build: status, section: "status" },
  gateways: { build: gateways, section: "gateways", only: "tenant" },
  gateway: { build: gateway, section: "gateways", only: "tenant" },
};
const RETRY_MS = 5000;
const PROLONG_EVERY_MS = 3_600_000;

/** @type {Shell | undefined} */
let shell;
let visit = new AbortController();

function newVisit() {
  visit.abort();
  visit = new AbortController();
  return visit.signal;
}

/**
 * A screen that nobody attends must come back by itself.
 * @param {unknown} error
 * @param {AbortSignal} signal
 * @param {() => void} retry
 */
function failure(error, signal, retry) {
  const willPass =
    error instanceof Refusal && ([0, 429].includes(error.status) || error.status >= 500);
  if (willPass) setTimeout(() => signal.aborted || retry(), RETRY_MS);
  return [problem(error), h("p", {}, button("Try again", retry))];
}

async function show() {
  const frame = shell;
  if (!frame) return;
  const signal = newVisit();
  const { page, id, fields } = present();
  const { isAdmin, canAnswer, isTenant } = frame.user;
  const home = isTenant ? "gateways" : "cameras";
  const { build, section, only, needsAdmin } = PAGES[Object.hasOwn(PAGES, page) ? page : home];
  frame.leave(isTenant && page === "rule" ? "gateways" : section);
  /** @type {Page} */
  let built;
  try {
    if (only && only !== (isTenant ? "tenant" : "gateway"))
      throw new Error(`Only a ${only} has it.`);
    if (needsAdmin && !isAdmin) throw new Error("It needs an admin key.");
    if (build === review && !canAnswer) throw new Error("It needs a review or admin key.");
    // The status is most needed when the records cannot be read.
    if (page !== "status") await loadCatalog(isTenant);
    built = await build({ id, fields, signal, ...frame.user });
  } catch (error) {
    built = { title: "This page cannot be shown", content: failure(error, signal, show) };
  }
  if (!signal.aborted) frame.show(built);
}

function askForKey() {
  if (document.querySelector(".sign-in")) return;
  newVisit();
  shell?.close();
  shell = undefined;
  document.title = "Sign in · camgate";
  fill(notices);
  fill(document.body, signInPage(start));
  document.querySelector("input")?.focus();
}

async function start() {
  if (!isSignedIn()) return askForKey();
  const signal = newVisit();
  try {
    const [caller, status] = await Promise.all([get("/1/users/current"), get("/1/status")]);
    const [isAdmin, canAnswer] = [caller.role === "admin", caller.role !== "view"];
    shell = new Shell({
      name: caller.user_id,
      isAdmin,
      canAnswer,
      isTenant: Boolean(status.receiver),
    });
  } catch (error) {
    if (isSignedIn()) fill(document.body, h("main", {}, failure(error, signal, start)));
    return;
  }
  fill(document.body, shell.element, notices);
  await show();
}

addEventListener("hashchange", show);
addEventListener("signedout", askForKey);
// If this fails, the next hour's try is still in time.
setInterval(() => shell && prolongSignIn().catch(() => {}), PROLONG_EVERY_MS);
start();
