// Changing what a tenant wants of one gateway. The state is sent whole, so each change starts from
// the last.

import { path } from "../core/address.js";
import { call, get, post } from "../core/api.js";
import { catalog } from "../core/catalog.js";
import { confirmSaved, toast } from "../core/controls.js";

/** @param {string} gatewayId @param {(desired: Desired) => Partial<Desired>} change */
export async function changeDesired(gatewayId, change) {
  /** @type {Gateway} */
  const { desired } = await get(path`/1/gateways/${gatewayId}`);
  const { subjects, applications, models, rules } = { ...desired, ...change(desired) };
  const reply = await post(path`/1/gateways/${gatewayId}/desired`, {
    subjects,
    applications,
    models: models.map(({ name, version }) => ({ name, version })),
    rules,
  });
  if (reply.warnings?.length) confirmSaved(reply);
  else toast(reply.online ? "Sent" : "It is sent when the gateway next connects");
}

/**
 * Adds a rule, or replaces or takes out the one with `id`.
 * @param {string} gatewayId
 * @param {string} id
 * @param {RuleFields | null} rule
 */
export function sendRules(gatewayId, id, rule) {
  return changeDesired(gatewayId, ({ rules }) => {
    const others = rules.filter((other) => other.rule_id !== id);
    if (!rule) return { rules: others };
    // A gateway's own rule of that id would be overwritten.
    const taken = [...others, ...catalog.rules].map((other) => other.rule_id);
    return { rules: [...others, { ...rule, rule_id: id || freeId(rule.name ?? "", taken) }] };
  });
}

/** @param {string} name @param {(string | undefined)[]} taken */
export function freeId(name, taken) {
  const words = name
    .normalize("NFKD")
    .toLowerCase()
    .match(/[a-z0-9]+/g) ?? ["unnamed"];
  const stem = words.join("_").slice(0, 50);
  for (let number = 1; ; number++) {
    const id = number === 1 ? stem : `${stem}_${number}`;
    if (!taken.includes(id)) return id;
  }
}

/** A gateway's upload policy may have left it behind. @param {Media} media */
export const hasFile = ({ media_id }) =>
  call("HEAD", path`/1/media/${media_id}/file`).then(Boolean, () => false);

/**
 * The newest picture of one gateway's input that the tenant has the file of.
 * @param {string} gatewayId
 * @param {string} input
 * @returns {Promise<Media | undefined>}
 */
export async function newestMedia(gatewayId, input) {
  const conditions = [
    { field: "subject_uid", operator: "eq", value: input },
    { field: "gateway_id", operator: "eq", value: gatewayId },
  ];
  /** @type {List<Association>} */
  const { data } = await post("/1/search", { filter: { AND: conditions }, limit: 20 });
  for (const { media } of data.filter(({ media }) => media.status === "success")) {
    if (await hasFile(media)) return media;
  }
  return undefined;
}
