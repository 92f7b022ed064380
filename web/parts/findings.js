// What was found in a picture, as labels to draw and as words.

import { path } from "../core/address.js";
import { all, get } from "../core/api.js";
import { applicationName, catalog, isSource, subjectName } from "../core/catalog.js";
import { badge } from "../core/dom.js";
import { percent } from "../core/format.js";
import { isSameBox, overlap, SAME_THING } from "./geometry.js";

const MARKS = { True: "✓", False: "✕", Sidelined: "?" };

/**
 * One finding for each application that has a result. That a picture came from a camera is none.
 * @param {Association[]} associations @returns {Finding[]}
 */
export function findingsOf(associations) {
  return associations.flatMap(({ subject, focus }) => {
    const { application_results: results, ...shared } = { ...subject, focus };
    if (isSource(subject.subject_uid) && !subject.app_data_type) return [];
    if (!results?.length) return [{ ...shared, isOnlyResult: true }];
    return results.map((result) => ({ ...shared, ...result }));
  });
}

/** Whether it is that application's result, or nobody's. @param {Finding} finding @param {Application} application */
export const isResultOf = ({ app_id, subject_uid }, { application_id, output_subjects }) =>
  app_id ? app_id === application_id : output_subjects.includes(subject_uid);

/** @param {Point} point */
export const pointText = ({ x, y }) => `${x}, ${y}`;

/** @param {string} subject @param {Point} point @returns {Label} */
export const pointLabel = (subject, { x, y }) => ({
  subject,
  box: { x0: x, y0: y, x1: x, y1: y },
  isPoint: true,
});

/**
 * Such as "serial: 7AB123", "dent ✓", or "dent" with its score.
 * @param {Finding} finding
 * @returns {Words}
 */
function wordsFor({ subject_uid, probability, consensus, app_data_type, app_data }) {
  const mark = consensus && consensus !== "None" ? ` ${MARKS[consensus]}` : "";
  const datum = app_data_type === "point" ? pointText(/** @type {Point} */ (app_data)) : app_data;
  const value = ["string", "number"].includes(typeof datum) ? `: ${datum}` : "";
  // How surely something is unknown tells nobody anything.
  const hasScore = !mark && !value && subject_uid !== "unknown";
  return {
    text: subjectName(subject_uid) + value + mark,
    probability: hasScore ? probability : undefined,
  };
}

/** @param {Finding} finding */
export function findingBadge(finding) {
  const { app_id, consensus, app_data_type, app_data } = finding;
  const boxes = app_data_type === "box_set" ? /** @type {Label[]} */ (app_data).length : 0;
  const source = app_id && !finding.isOnlyResult ? ` (${applicationName(app_id)})` : "";
  const { text, probability } = wordsFor(finding);
  const score = probability === undefined ? "" : ` ${percent(probability)}`;
  const words = `${boxes > 1 ? `${boxes} × ` : ""}${text}${score}${source}`;
  return badge(words, consensus === "True" ? "good" : "");
}

/**
 * The boxes and the points. What a later application says of a box is written on it.
 * @param {Finding[]} findings
 * @returns {Label[]}
 */
export function labelsIn(findings) {
  const standing = findings.filter((finding) => finding.consensus !== "False");
  /** @type {Label[]} */
  const labels = [];
  for (const { subject_uid, app_data_type, app_data, consensus } of standing) {
    if (app_data_type !== "box_set") continue;
    for (const { box, probability } of /** @type {Label[]} */ (app_data)) {
      const score = consensus === "True" ? undefined : probability;
      labels.push({ subject: subject_uid, box, probability: score, notes: [] });
    }
  }
  const onBoxes = standing.filter((it) => it.focus?.box && it.app_data_type !== "box_set");
  const annotated = labels.filter((label) =>
    onBoxes.some((it) => isSameBox(it.focus?.box, label.box)),
  );
  // A box that a person has moved keeps what was said of it, until something is said of it anew.
  const unclaimed = labels.filter((label) => !annotated.includes(label));
  for (const finding of onBoxes) {
    const box = /** @type {Rect} */ (finding.focus?.box);
    const owner =
      labels.find((label) => isSameBox(label.box, box)) ??
      unclaimed.find((label) => overlap(label.box, box) >= SAME_THING);
    if (owner) owner.notes?.push(wordsFor(finding));
    else if (!hasLostItsBox(finding, findings))
      labels.push({ subject: finding.subject_uid, ...wordsFor(finding), box, notes: [] });
  }
  for (const { subject_uid, app_data_type, app_data } of standing) {
    if (app_data_type === "point")
      labels.push(pointLabel(subject_uid, /** @type {Point} */ (app_data)));
  }
  return labels;
}

/**
 * Whether it is a model's word on a box that a person has since corrected away.
 * @param {Finding} finding
 * @param {Finding[]} findings
 */
function hasLostItsBox({ subject_uid, consensus }, findings) {
  const givers = catalog.applications.filter((it) => it.output_subjects.includes(subject_uid));
  const wasCorrected = (/** @type {Finding} */ it) =>
    ["True", "False"].includes(it.consensus ?? "") &&
    givers.some((giver) => giver.input_subjects.includes(it.subject_uid));
  return consensus !== "True" && findings.some(wasCorrected);
}

/** What is said of the whole picture and has no box. @param {Finding[]} findings */
export const unboxed = (findings) =>
  findings.filter((it) => !it.focus?.box && it.app_data_type !== "box_set");

/** All that is known of one picture or clip. @param {string} id */
export async function loadMedia(id) {
  /** @type {[Media, Association[]]} */
  const [media, associations] = await Promise.all([
    get(path`/1/media/${id}`),
    all(path`/1/media/${id}/subjects`),
  ]);
  const findings = findingsOf(associations);
  /** @type {Finding[]} */
  const detections = media.video ? (await get(path`/1/media/${id}/detections`)).detections : [];
  const frameOf = (/** @type {Finding} */ finding) => finding.focus?.frame;
  // A batch replaces what an application found before. Detections from no capture are associations
  // too.
  const lastRuns = new Map(
    detections.filter((it) => it.capture_id).map((it) => [it.app_id, it.capture_id]),
  );
  const byModels = detections.filter(
    (it) => it.capture_id && it.capture_id === lastRuns.get(it.app_id),
  );
  const [detectionsByFrame, saidByFrame] = [byFrame(byModels), byFrame(findings)];

  /**
   * In a clip's frame, a person's word comes before the model's.
   * @param {number | undefined} frame
   */
  function at(frame) {
    if (frame === undefined) return findings.filter((finding) => frameOf(finding) === undefined);
    const place = (
      /** @type {Finding} */ { subject_uid, focus },
      /** @type {string | null | undefined} */ appId,
    ) => JSON.stringify([subject_uid, focus?.box, appId ?? null]);
    const said = saidByFrame.get(frame) ?? [];
    const settled = new Set(said.map((it) => place(it, it.app_id)));
    /** Each application's latest. @type {Map<string, Finding>} */
    const found = new Map();
    for (const detection of detectionsByFrame.get(frame) ?? []) {
      const own = place(detection, detection.app_id);
      if (!settled.has(own) && !settled.has(place(detection, null))) found.set(own, detection);
    }
    return [...found.values(), ...said];
  }
  const frames = [...new Set([...detectionsByFrame.keys(), ...saidByFrame.keys()])];
  const input = media.input_subject ?? undefined;
  return { media, input, at, frames: frames.sort((one, other) => one - other) };
}

/** @param {Finding[]} findings */
function byFrame(findings) {
  /** @type {Map<number, Finding[]>} */
  const frames = new Map();
  for (const finding of findings) {
    const frame = finding.focus?.frame;
    if (frame !== undefined) frames.set(frame, [...(frames.get(frame) ?? []), finding]);
  }
  return frames;
}
