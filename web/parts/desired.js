// Changing what a tenant wants of one gateway. The state is sent whole, and the gateway applies what
// has changed in it.

import { path } from "../core/address.js";
import { all, call, post } from "../core/api.js";
import { catalog } from "../core/catalog.js";
import { confirmSaved, toast } from "../core/controls.js";
import { listed } from "../core/format.js";
import { fieldWords } from "../core/wording.js";

/**
 * It is refused if `gateway` is no longer as the page shows it.
 * @param {Gateway} gateway @param {Partial<Desired> & { resend?: string[] }} change
 */
export async function changeDesired({ gateway_id: id, desired }, change) {
  const { subjects, applications, models, rules, resend } = { ...desired, ...change };
  const reply = await post(path`/1/gateways/${id}/desired`, {
    subjects,
    applications,
    models: models.map(({ name, version }) => ({ name, version })),
    rules,
    resend,
    based_on: desired.revision,
  });
  if (reply.warnings?.length) confirmSaved(reply);
  else toast(reply.online ? "Sent" : "It is sent when the gateway next connects");
}

/**
 * Asks before an entry undoes what somebody has changed on the gateway.
 * @param {Gateway} gateway @param {string} entry
 */
export function askToOverrule({ differences }, entry) {
  const fields = differences.find((it) => it.entry === entry)?.fields ?? [];
  const question = `This undoes what was changed on the gateway: ${listed(fields.map(fieldWords))}. Send it?`;
  if (fields.length && !confirm(question)) throw new Error("Nothing was sent.");
}

/**
 * Adds a rule, or replaces or takes out the one with `id`.
 * @param {Gateway} gateway
 * @param {string} id
 * @param {RuleFields | null} rule
 */
export async function sendRule(gateway, id, rule) {
  const others = gateway.desired.rules.filter((other) => other.rule_id !== id);
  if (!rule) return changeDesired(gateway, { rules: others });
  let rule_id = id || (await idFor(rule, gateway));
  if (gateway.problems.some((it) => it.includes(`its own rule \`${id}\``))) {
    const isRenamed = gateway.desired.rules.every((it) => it.name !== rule.name);
    if (isRenamed) rule_id = await idFor(rule, gateway);
    else if (!confirm("The gateway has its own rule of this name. Replace that?"))
      throw new Error("Nothing was sent.");
  }
  askToOverrule(gateway, `rules/${rule_id}`);
  return changeDesired(gateway, {
    rules: [...others, { ...rule, rule_id }],
    resend: [`rules/${rule_id}`],
  });
}

/**
 * A rule that other gateways were sent under this name keeps its id, so that their totals add up.
 * @param {RuleFields} rule @param {Gateway} gateway
 */
async function idFor({ name = "", type }, { gateway_id, desired }) {
  /** @type {Gateway[]} */
  const gateways = await all("/1/gateways");
  const sent = gateways.flatMap((it) => it.desired.rules);
  const known = catalog.definitions.rules;
  const here = [...desired.rules, ...known.filter((it) => it.gateway_id === gateway_id)];
  const isFree = (/** @type {RuleFields} */ it) =>
    here.every(({ rule_id }) => rule_id !== it.rule_id);
  const same = sent.find((it) => it.name === name && it.type === type && isFree(it));
  return (
    same?.rule_id ??
    freeId(
      name,
      [...sent, ...known].map((it) => it.rule_id),
    )
  );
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
