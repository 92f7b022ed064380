// One model: seeing what it finds in a picture, and its versions.

import { go, path, query, to } from "../core/address.js";
import { all, download, get, post, remove } from "../core/api.js";
import { catalog } from "../core/catalog.js";
import {
  attempt,
  button,
  choice,
  dangerButton,
  field,
  named,
  percentInput,
  shareIn,
  toast,
} from "../core/controls.js";
import { badge, card, div, fill, h, hint, link, problem, table } from "../core/dom.js";
import { counted, listed, moment, percent } from "../core/format.js";
import { canBeScored } from "../parts/application-types.js";
import { latestOf } from "../parts/feed.js";
import { dropZone } from "../parts/files.js";
import { jpegOf, Picture } from "../parts/picture.js";
import { scoreForm } from "../parts/scoring.js";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function model({ id, fields, signal, ...user }) {
  const { isAdmin, isTenant } = user;
  /** @type {Model} */
  const model = await get(path`/1/models/${id}`);
  const isOwn = model.versions.every(({ file }) => file);
  async function deleteModel() {
    await remove(path`/1/models/${id}`);
    go(to("models"));
  }
  const actions = isAdmin && [
    isOwn && dangerButton("Delete", `Delete ${id} with all its versions?`, deleteModel),
    link(to("models", null, { name: id }), "Upload a version", "button"),
    !isTenant &&
      link(to("application", null, { model: id }), "Use it in an application", "button primary"),
  ];
  /** @type {Gateway[] | null} */
  const gateways = isTenant ? await all("/1/gateways") : null;
  const rows = model.versions
    .toReversed()
    .map((version) => versionRow(model, version, isAdmin, gateways));
  const scoring = canBeScored(model) && scoreForm(model, user, fields);
  const content = [
    isAdmin && card("See it on a picture", trial(model, fields.version, signal)),
    card(
      "Versions",
      table(["Version", "Added", "Labels", "State", ""], rows),
      isTenant &&
        hint(
          "To put a version to work, send it from a ",
          link(to("gateways"), "gateway's page"),
          ".",
        ),
    ),
    scoring && card("How well it does", scoring),
  ];
  return { title: id, back: [to("models"), "Models"], actions, content };
}

/**
 * @param {Model} model
 * @param {ModelVersion} version
 * @param {boolean} isAdmin
 * @param {Gateway[] | null} gateways on a tenant
 */
function versionRow(
  { name, live, previous, shadow, agreement },
  { version, created_at, manifest, file },
  isAdmin,
  gateways,
) {
  /** @param {() => Promise<unknown>} change */
  const thenShow = (change) => async () => {
    await change();
    toast("Saved");
    go(to("model", name));
  };
  /** @param {string} words @param {string} verb @param {object} [body] */
  const act = (words, verb, body = {}) =>
    named(
      `${words}, version ${version}`,
      button(
        words,
        thenShow(() => post(path`/1/models/${name}/${verb}`, body)),
      ),
    );
  const deleteVersion = thenShow(() => remove(path`/1/models/${name}/versions/${version}`));

  const deleter =
    file && version !== live && dangerButton("Delete", `Delete version ${version}?`, deleteVersion);
  /** @type {Child} */
  let state = version === live ? badge("Live", "good") : null;
  if (version === shadow)
    state = badge(`Shadow, agreed on ${agreement?.agreed ?? 0} of ${agreement?.compared ?? 0}`);
  /** @type {Child} */
  let actions = [
    act("Deploy", "deploy", { version }),
    version === shadow ? act("End shadow", "shadow") : act("Shadow", "shadow", { version }),
    deleter,
  ];
  if (version === live) actions = previous && act(`Roll back to ${previous}`, "rollback");
  if (gateways) {
    const running = gateways.filter((it) => it.last_status?.models?.includes(`${name}@${version}`));
    state = running.length > 0 && `Live on ${listed(running.map((it) => it.gateway_id))}`;
    actions = deleter;
  }
  const save = () =>
    download(`${name}-${version}.zip`, path`/1/models/${name}/versions/${version}/export`);
  const saver = file && named(`Download, version ${version}`, button("Download", save, "quiet"));
  return [
    version,
    file ? moment(created_at) : "Built in",
    listed(manifest.labels, 4),
    state,
    isAdmin && div("row", actions, saver),
  ];
}

/**
 * Nothing is stored.
 * @param {Model} model
 * @param {string | undefined} wantedVersion
 * @param {AbortSignal} signal
 */
function trial({ name, live, versions }, wantedVersion, signal) {
  const version = choice(
    versions.map(({ version }) => [version, version]),
    wantedVersion ?? live,
  );
  const threshold = percentInput(0.4);
  const sources = catalog.sources.filter((source) => source.last_picture_at);
  const camera = choice(sources.map((source) => [source.source_id, source.name]));
  const result = div("stack");
  /** @type {Blob | undefined} */
  let lastFile;

  /** @param {Blob | undefined} file */
  async function look(file) {
    lastFile = file;
    if (!file || !threshold.reportValidity()) return;
    const body = new FormData();
    body.append("file", file);
    const options = query({ version: version.value, threshold: shareIn(threshold) });
    try {
      fill(result, await found(file, await post(path`/1/models/${name}/try` + options, body)));
    } catch (error) {
      fill(result, problem(error));
    }
  }
  async function lookAtCamera() {
    const preview = await latestOf(camera.value);
    if (!preview) throw new Error("That camera has no picture now.");
    await look(jpegOf(preview));
  }
  version.onchange = threshold.onchange = () => attempt(() => look(lastFile));
  const fromCamera = sources.length > 0 && [
    field("Camera", camera),
    button("Use its picture", lookAtCamera),
  ];
  return [
    div("row", field("Version", version), field("Threshold in %", threshold), fromCamera),
    dropZone("Drop a picture here, or choose one", signal, look),
    result,
  ];
}

/**
 * @param {Blob} file
 * @param {{ findings: { label: string, probability: number, box: Rect }[], embedding: number[] | null }} reply
 */
async function found(file, { findings, embedding }) {
  const picture = new Picture("The picture that was tried");
  const labels = findings.map(({ label, probability, box }) => ({
    subject: label,
    probability,
    box,
  }));
  try {
    const { width, height } = await createImageBitmap(file);
    await picture.show(file, labels, { image_width: width, image_height: height });
  } catch {
    picture.say("The model has read this file, but a browser cannot show it.");
  }
  let summary = findings.length
    ? `It found ${counted(findings.length, "thing")}.`
    : "It found nothing. Try a lower threshold.";
  if (embedding) summary = `It describes the picture with ${counted(embedding.length, "number")}.`;
  const badges = findings
    .slice(0, 30)
    .map(({ label, probability }) => badge(`${label} ${percent(probability)}`));
  return [
    picture.stage,
    h("p", { role: "status" }, summary),
    div("badges", badges),
    hint("Nothing was stored."),
  ];
}
