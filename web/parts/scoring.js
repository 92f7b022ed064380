// Scoring a version of any model on people's answers, by itself or against another.

import { go, path, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { choice, field, rowForm, toast } from "../core/controls.js";
import { div, fill, h, hint } from "../core/dom.js";
import { comparisonView, reportView } from "./report.js";

const ITS_TRAINING = "";

/** Returns the new version's name. @param {string} name @param {string} version @param {number} threshold */
export async function addThreshold(name, version, threshold) {
  const added = await post(path`/1/models/${name}/versions/${version}/threshold`, { threshold });
  toast(`Version ${added.version} has that threshold, and waits to be put to work`);
  return added.version;
}

/**
 * @param {Model} model @param {User} user
 * @param {Record<string, string>} wanted a `version`, an `application`, and a version to go `against`
 */
export function scoreForm({ name, live, versions }, { isAdmin, isTenant }, wanted) {
  /** @type {[string, string][]} */
  const names = versions.map(({ version }) => [version, version]);
  const applications = isAdmin && !isTenant ? catalog.applications : [];
  /** @type {[string, string][]} */
  const sets = applications
    .toSorted((one, other) => Number(other.model_id === name) - Number(one.model_id === name))
    .map(({ application_id: id }) => [id, `The answers of ${applicationName(id)}`]);
  if (versions.some(({ manifest }) => manifest.backbone))
    sets.unshift([ITS_TRAINING, "Those of its training"]);
  if (!sets.length) return null;
  const [version, pictures] = [
    choice(names, wanted.version ?? live),
    choice(sets, wanted.application),
  ];
  const against = choice([["", "Nothing"], ...names], wanted.against);
  const result = div("stack");

  /** @param {string} version @returns {Promise<ModelReport>} */
  const reportOf = (version) =>
    pictures.value === ITS_TRAINING
      ? get(path`/1/models/${name}/versions/${version}/report`)
      : post(path`/1/applications/${pictures.value}/score`, { model: name, version });

  async function view() {
    const [chosen, other] = [version.value, against.value];
    if (other && pictures.value === ITS_TRAINING)
      throw new Error("Versions are compared on the answers of an application. Choose one.");
    const report = await reportOf(chosen);
    if (other) return comparisonView(report, await reportOf(other));
    const use = async (/** @type {number} */ threshold) =>
      go(to("model", name, { version: await addThreshold(name, chosen, threshold) }));
    return reportView(report, isAdmin && report.task === "good_or_bad" ? { use } : {});
  }
  async function score() {
    fill(result, h("progress", { ariaLabel: "Scoring" }), hint("It looks at every picture."));
    fill(result, await view().finally(() => fill(result)));
  }
  const editor = rowForm("Score", score, [
    field("Version to score", version),
    field("On these pictures", pictures),
    versions.length > 1 && field("Compare with", against),
  ]);
  if (wanted.against) editor.dispatchEvent(new Event("submit", { cancelable: true }));
  return [editor, result];
}
