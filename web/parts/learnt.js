// The applications that learn a plant's own parts, and where each stands.

import { path, to } from "../core/address.js";
import { get } from "../core/api.js";
import { applicationName, applicationsAfter, catalog, findableIn } from "../core/catalog.js";
import { badge, link, problem, table, worded } from "../core/dom.js";
import { count } from "../core/format.js";
import { canBeTrained } from "./application-types.js";

/** @type {Record<Job, string>} */
export const JOB_WORDS = {
  good_or_bad: "Tell good parts from bad ones",
  which_kind: "Say which kind of part it is",
  find: "Find things and count them",
};

/**
 * The camera that it learns from, or else one that it works on.
 * @param {Application} application @param {string} [sourceId] for a subject with several cameras
 * @returns {Line | undefined}
 */
export function lineOf(application, sourceId) {
  const { learns_from: [camera, box] = [], input_subjects } = application;
  const sources = catalog.sources.filter(({ subject_uid }) =>
    camera ? subject_uid === camera : applicationsAfter(subject_uid).includes(application),
  );
  const source = sources.find((it) => it.source_id === sourceId) ?? sources.at(0);
  if (!source) return undefined;
  const offered = [source.subject_uid, ...findableIn(source.subject_uid)];
  const inUse = input_subjects.find((uid) => offered.includes(uid));
  return { source, input: box ?? camera ?? inUse ?? source.subject_uid };
}

/**
 * Whether it gets that camera's pictures, and a rule that is on acts on what it reports.
 * @param {Application} application @param {Line | undefined} line
 */
export function isAtWork({ application_id, active, input_subjects, output_subjects }, line) {
  if (!line || !active || !input_subjects.includes(line.input)) return false;
  /** @param {Rule} rule */
  const heedsIt = ({ require, subjects = [] }) =>
    require?.some(
      (it) =>
        (it.application_id ?? application_id) === application_id &&
        output_subjects.includes(it.subject_uid),
    ) ??
    (!output_subjects.includes("good") && output_subjects.some((uid) => subjects.includes(uid)));
  return catalog.rules.some(
    (it) => it.active && it.input_subject === line.source.subject_uid && heedsIt(it),
  );
}

/** @param {Application} application @returns {Promise<Examples>} */
export const examplesOf = ({ application_id }) =>
  get(path`/1/applications/${application_id}/examples`);

/** Null if none of them can be trained. @param {Application[]} applications @param {Source} [source] */
export async function learntTable(applications, source) {
  /** @param {Application} application */
  async function row(application) {
    const { application_id: id, model_id } = application;
    const name = link(to("learn", id, { source: source?.source_id }), applicationName(id));
    try {
      const { task, examples, advice } = await examplesOf(application);
      const line = lineOf(application, source?.source_id);
      let state = isAtWork(application, line) ? badge("At work", "good") : badge("Not at work");
      if (!model_id) state = badge("Not trained");
      return [
        name,
        JOB_WORDS[task],
        count(examples.length),
        [state, " ", advice && worded(advice)],
      ];
    } catch (error) {
      return [name, "", "", problem(error)];
    }
  }
  const rows = await Promise.all(applications.filter(canBeTrained).map(row));
  return rows.length ? table(["Name", "Its job", "Examples", "State"], rows) : null;
}
