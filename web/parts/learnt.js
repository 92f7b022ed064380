// The applications that learn a plant's own parts, and where each stands.

import { path, to } from "../core/address.js";
import { get } from "../core/api.js";
import { applicationName } from "../core/catalog.js";
import { badge, link, problem, table, worded } from "../core/dom.js";
import { count } from "../core/format.js";
import { canBeTrained } from "./application-types.js";

/** @type {Record<Job, string>} */
export const JOB_WORDS = {
  good_or_bad: "Tell good parts from bad ones",
  which_kind: "Say which kind of part it is",
  find: "Find things and count them",
};

/** @param {Application} application @returns {Promise<Examples>} */
export const examplesOf = ({ application_id }) =>
  get(path`/1/applications/${application_id}/examples`);

/** Null if none of them can be trained. @param {Application[]} applications @param {Source} [source] */
export async function learntTable(applications, source) {
  /** @param {Application} application */
  async function row(application) {
    const { application_id: id, model_id, input_subjects, active } = application;
    const name = link(to("learn", id, { source: source?.source_id }), applicationName(id));
    try {
      const { task, examples, advice } = await examplesOf(application);
      let state = input_subjects.length && active ? badge("At work", "good") : badge("Not at work");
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
