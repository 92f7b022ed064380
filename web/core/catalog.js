// The subjects, applications, rules, sources and models, which nearly every page names. They are
// read anew for each page.

import { query } from "./address.js";
import { all, get, post } from "./api.js";
import { listed, moment } from "./format.js";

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
  /** Every gateway's own, and those that were deleted. @type {Definitions} */
  definitions: { sources: [], applications: [], rules: [] },
};

/** @param {boolean} isTenant */
export async function loadCatalog(isTenant) {
  const [subjects, applications, rules, sources, models, definitions] = await Promise.all([
    all("/1/subjects"),
    all("/1/applications"),
    all("/1/rules"),
    isTenant ? [] : all("/1/sources"),
    all("/1/models"),
    get("/1/definitions"),
  ]);
  catalog.subjects = new Map(subjects.map((subject) => [subject.subject_uid, subject]));
  Object.assign(catalog, { applications, rules, sources, models, definitions });
}

/** On a tenant, has a page see the catalog as one gateway has it. @param {string} gateway */
export async function narrowCatalogTo(gateway) {
  /** @type {Subject[]} */
  const subjects = await all(`/1/subjects${query({ gateway_id: gateway })}`);
  /** @template {Defined} T @param {T[]} everyones */
  const own = (everyones) => everyones.filter((it) => it.gateway_id === gateway && !it.deleted_at);
  catalog.subjects = new Map(subjects.map((subject) => [subject.subject_uid, subject]));
  catalog.applications = own(catalog.definitions.applications);
  catalog.rules = own(catalog.definitions.rules);
}

/** @param {string} uid */
export const subjectName = (uid) => catalog.subjects.get(uid)?.name ?? uid;

/**
 * A gateway's own, also if it has been deleted. With no gateway, one that is in use comes first.
 * @param {string} id @param {string | null} [gateway]
 */
export function ruleOf(id, gateway) {
  const hasId = (/** @type {Rule} */ rule) => rule.rule_id === id;
  const all = catalog.definitions.rules.filter(hasId);
  if (gateway) return all.find((rule) => rule.gateway_id === gateway);
  return catalog.rules.find(hasId) ?? all[0];
}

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
  catalog.definitions.sources.find(
    (it) => gateway && it.gateway_id === gateway && it.subject_uid === uid,
  )?.name ?? inputName(uid);

/** With its id, if another has the same name. @param {string} id */
export function applicationName(id) {
  const hasId = (/** @type {Application} */ it) => it.application_id === id;
  const found = catalog.applications.find(hasId) ?? catalog.definitions.applications.find(hasId);
  const name = found?.name ?? id;
  if (found?.deleted_at) return `${name} (deleted)`;
  const namesakes = catalog.applications.filter((it) => it.name === name);
  return namesakes.length > 1 ? `${name} (${id})` : name;
}

/**
 * With its camera, if another rule has the same name.
 * @param {string} id
 * @param {string | null} [gateway]
 */
export function ruleName(id, gateway) {
  const rule = ruleOf(id, gateway);
  if (!rule) return id;
  if (rule.deleted_at) return `${rule.name} (deleted ${moment(rule.deleted_at)})`;
  const rivals = gateway
    ? catalog.definitions.rules.filter((it) => it.gateway_id === gateway && !it.deleted_at)
    : catalog.rules;
  const namesakes = rivals.filter((it) => it.name === rule.name && it.rule_id !== id);
  if (!namesakes.length) return rule.name;
  const sharesCamera = namesakes.some((it) => it.input_subject === rule.input_subject);
  return `${rule.name} (${sharesCamera ? id : inputNameOn(rule.input_subject, gateway)})`;
}

/** Whether pictures are sent to it, as against its being found in them. @param {string} uid */
export const isSource = (uid) => catalog.subjects.get(uid)?.kind === "source";

/** What can be found or named. */
export const things = () => [...catalog.subjects.keys()].filter((uid) => !isSource(uid));

/** The sources that are in use. */
export function inputs() {
  const taken = catalog.applications.flatMap((it) => it.input_subjects);
  return [
    ...new Set([
      ...catalog.sources.map((source) => source.subject_uid),
      ...catalog.rules.map((rule) => rule.input_subject),
      ...taken.filter(isSource),
    ]),
  ];
}

/** @returns {[string, string][]} */
export const inputOptions = () => inputs().map((uid) => [uid, inputName(uid)]);

/**
 * For looking at history: those of every gateway, and after them those that were removed.
 * @returns {[string, string][]}
 */
export function pastInputOptions() {
  const { sources, applications, rules } = catalog.definitions;
  const inUse = new Set([
    ...inputs(),
    ...applications.flatMap((it) => (it.deleted_at ? [] : it.input_subjects)),
    ...rules.flatMap((it) => (it.deleted_at ? [] : it.input_subject)),
  ]);
  const uids = [...new Set([...inputs(), ...sources.map((it) => it.subject_uid)])];
  const nameOf = (/** @type {string} */ uid) => {
    const names = sources.filter((it) => it.subject_uid === uid && it.gateway_id);
    return listed([...new Set(names.map((it) => it.name))]) || inputName(uid);
  };
  return uids
    .toSorted((one, other) => Number(inUse.has(other)) - Number(inUse.has(one)))
    .map((uid) => [uid, inUse.has(uid) ? nameOf(uid) : `${nameOf(uid)} (removed)`]);
}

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

/** The thing with this uid or name, if there is one. @param {string} name */
function thingCalled(name) {
  const fits = (/** @type {Subject} */ it) =>
    it.subject_uid === name || it.name.toLowerCase() === name.toLowerCase();
  const namesakes = [...catalog.subjects.values()].filter(fits);
  const thing = namesakes.find((it) => it.kind !== "source");
  if (!thing && namesakes.length) throw new Error(`${name} is a camera. Choose another name.`);
  return thing;
}

/** The uid of the thing with this name, which is created if need be. @param {string} name */
export async function provideSubject(name) {
  /** @type {Subject} */
  const subject = thingCalled(name) ?? (await post("/1/subjects", { name, kind: "thing" }));
  catalog.subjects.set(subject.subject_uid, subject);
  return subject.subject_uid;
}
