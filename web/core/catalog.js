// The subjects, applications, rules, sources and models, which nearly every page names. They are
// read anew for each page.

import { all, post } from "./api.js";
import { listed } from "./format.js";

export const catalog = {
  /** @type {Map<string, Subject>} */
  subjects: new Map(),
  /** @type {Application[]} */
  applications: [],
  /** @type {Rule[]} */
  rules: [],
  /** @type {Source[]} */
  sources: [],
  /** @type {Model[]} */
  models: [],
};

/** @param {boolean} isTenant */
export async function loadCatalog(isTenant) {
  const [subjects, applications, rules, sources, models] = await Promise.all([
    all("/1/subjects"),
    all("/1/applications"),
    all("/1/rules"),
    isTenant ? [] : all("/1/sources"),
    all("/1/models"),
  ]);
  catalog.subjects = new Map(subjects.map((subject) => [subject.subject_uid, subject]));
  Object.assign(catalog, { applications, rules, sources, models });
}

/** @param {string} uid */
export const subjectName = (uid) => catalog.subjects.get(uid)?.name ?? uid;

/**
 * A tenant has one gateway's copy of each subject and rule. Another's of that id may be quite different.
 * @template {{ gateway_id: string | null }} T @param {T | undefined} copy @param {string | null} [gateway]
 */
const ifOwn = (copy, gateway) => (!gateway || copy?.gateway_id === gateway ? copy : undefined);

/** @param {string} id @param {string | null} [gateway] */
export const ruleOf = (id, gateway) =>
  ifOwn(
    catalog.rules.find((rule) => rule.rule_id === id),
    gateway,
  );

/**
 * An input goes by the name of its network cameras, which may have been renamed.
 * @param {string} uid
 */
export function inputName(uid) {
  const cameras = catalog.sources.filter((it) => it.subject_uid === uid && it.network_camera_id);
  return cameras.length ? listed(cameras.map((camera) => camera.name)) : subjectName(uid);
}

/** @param {string} uid @param {string | null | undefined} gateway */
export const inputNameOn = (uid, gateway) =>
  ifOwn(catalog.subjects.get(uid), gateway) ? inputName(uid) : uid;

/** With its id, if another has the same name. @param {string} id */
export function applicationName(id) {
  const name = catalog.applications.find((it) => it.application_id === id)?.name ?? id;
  const namesakes = catalog.applications.filter((it) => it.name === name);
  return namesakes.length > 1 ? `${name} (${id})` : name;
}

/**
 * With its id, if another has the same name.
 * @param {string} id
 * @param {string | null} [gateway]
 */
export function ruleName(id, gateway) {
  const name = ruleOf(id, gateway)?.name ?? id;
  return catalog.rules.filter((rule) => rule.name === name).length > 1 ? `${name} (${id})` : name;
}

/** The subjects that pictures are sent to, as against those that are found in them. */
export function inputs() {
  const found = new Set(catalog.applications.flatMap((it) => it.output_subjects));
  const taken = catalog.applications.flatMap((it) => it.input_subjects);
  return [
    ...new Set([
      ...catalog.sources.map((source) => source.subject_uid),
      ...catalog.rules.map((rule) => rule.input_subject),
      ...taken.filter((uid) => !found.has(uid)),
    ]),
  ];
}

/** @returns {[string, string][]} */
export const inputOptions = () => inputs().map((uid) => [uid, inputName(uid)]);

/** By name. @param {Iterable<string>} uids @returns {[string, string][]} */
export function subjectOptions(uids) {
  /** @type {[string, string][]} */
  const options = [...new Set(uids)].map((uid) => [uid, subjectName(uid)]);
  return options.sort((one, other) => one[1].localeCompare(other[1]));
}

/** The applications that get the pictures of `input`, or boxes from them. @param {string} input */
export function applicationsAfter(input) {
  const reached = new Set([input]);
  /** @type {Set<Application>} */
  const applications = new Set();
  // The loop also meets what is added to the set meanwhile.
  for (const uid of reached) {
    for (const application of catalog.applications) {
      if (!application.input_subjects.includes(uid)) continue;
      applications.add(application);
      application.output_subjects.forEach((output) => reached.add(output));
    }
  }
  return [...applications];
}

/** What can be found in the pictures of `input`. @param {string} input */
export const findableIn = (input) => applicationsAfter(input).flatMap((it) => it.output_subjects);

/** The subject with this uid or name, if there is one. @param {string} name */
function subjectCalled(name) {
  const isNamesake = (/** @type {Subject} */ it) => it.name.toLowerCase() === name.toLowerCase();
  return catalog.subjects.get(name) ?? [...catalog.subjects.values()].find(isNamesake);
}

/** The uid of the subject with this name, which is created if need be. @param {string} name */
export async function provideSubject(name) {
  /** @type {Subject} */
  const subject = subjectCalled(name) ?? (await post("/1/subjects", { name }));
  catalog.subjects.set(subject.subject_uid, subject);
  return subject.subject_uid;
}
