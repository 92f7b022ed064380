// Making or changing a rule, on the picture that it is about. On a tenant, it is sent to a gateway.

import { leaveFor, path, to } from "../core/address.js";
import { get, post, remove } from "../core/api.js";
import { catalog, inputName, narrowCatalogTo } from "../core/catalog.js";
import { changes, confirmSaved, dangerButton, field, form, textInput } from "../core/controls.js";
import { card, div, empty, hint } from "../core/dom.js";
import { newestMedia, sendRule } from "../parts/desired.js";
import { Feed } from "../parts/feed.js";
import { inspectionFields } from "../parts/inspection-fields.js";
import { Picture } from "../parts/picture.js";
import { lineFields, outputFields, scheduleFields, zoneFields } from "../parts/rule-fields.js";
import { verdictSubjects } from "../parts/verdicts.js";

const TYPES = {
  line: { title: "Count across a line", example: "Gate", fields: lineFields },
  zone: { title: "Watch a zone", example: "Dock at night", fields: zoneFields },
  inspection: { title: "Inspect parts", example: "Six caps", fields: inspectionFields },
};

/** @param {Visit} visit @returns {Promise<Page>} */
export async function rule({ id, fields, signal, isTenant }) {
  const gatewayId = isTenant ? fields.gateway : undefined;
  if (isTenant && !gatewayId)
    throw new Error("On a tenant, a rule is opened from its gateway's page.");
  /** @type {Gateway | undefined} */
  const gateway = gatewayId && (await get(path`/1/gateways/${gatewayId}`));
  if (gatewayId) await narrowCatalogTo(gatewayId);
  /** @type {RuleFields[]} */
  const known = gateway ? gateway.desired.rules : catalog.rules;
  const saved = known.find((it) => it.rule_id === id);
  const chosenSource = catalog.sources.find((it) => it.source_id === fields.source);
  const input = saved?.input_subject ?? chosenSource?.subject_uid ?? fields.input;
  const type = saved?.type ?? /** @type {RuleType} */ (fields.type);
  if (!input || !Object.hasOwn(TYPES, type)) {
    return { title: "Rule", content: empty("There is no such rule", "It may have been deleted.") };
  }
  const source = chosenSource ?? catalog.sources.find((it) => it.subject_uid === input);
  /** @type {[string, string]} */
  let back = [to("applications"), "Applications"];
  if (source) back = [to("camera", source.source_id), source.name];
  if (gatewayId) back = [to("gateway", gatewayId), gatewayId];

  const picture = new Picture(`What ${inputName(input)} shows`);
  picture.say("There is no picture yet. The rule can be drawn all the same.");
  if (source) new Feed("large", signal).watch(source.source_id, (it) => picture.showPreview(it));
  if (gatewayId) newestMedia(gatewayId, input).then((it) => it && picture.showMedia(it));

  const learnt = catalog.applications.find((it) => it.application_id === fields.application);
  /** @type {RuleFields} */
  const before = saved ?? { type, input_subject: input, ...(learnt && inspectionBy(learnt)) };
  const name = textInput(before.name ?? before.rule_id, {
    required: true,
    placeholder: TYPES[type].example,
  });
  const own = TYPES[type].fields(before, picture, { source, canTry: !gatewayId });
  const [schedule, outputs] = [scheduleFields(before), outputFields(before)];

  const values = () => ({
    name: name.value.trim(),
    ...own.values(),
    ...schedule.values(),
    ...outputs.values(),
  });
  const untouched = saved ? structuredClone(values()) : {};

  async function save() {
    const edited = changes(untouched, values());
    if (gateway) await sendRule(gateway, id, { ...before, ...edited });
    else if (saved) confirmSaved(await post(path`/1/rules/${id}`, edited));
    else confirmSaved(await post("/1/rules", { ...before, ...edited }));
    leaveFor(back[0]);
  }
  async function deleteRule() {
    if (gateway) await sendRule(gateway, id, null);
    else await remove(path`/1/rules/${id}`);
    leaveFor(back[0]);
  }
  const question = `Delete ${before.name}? Its occurrences and totals stay.`;
  const editor = form(
    gatewayId ? "Send" : "Save",
    save,
    [field("Name", name), own.element, schedule.element, outputs.element],
    saved && dangerButton("Delete", question, deleteRule),
  );
  const warning =
    type === "zone" && hint("camgate is no safety device. Do not let it guard a machine.");
  const content = [
    div(
      "columns",
      div("stack sticky", picture.stage, own.tools),
      card("The rule", editor, warning),
    ),
    own.below,
  ];
  return { title: saved ? `Edit ${before.name ?? id}` : TYPES[type].title, back, content };
}

/** Only a person knows which kind, or how many, must be there. @param {Application} application */
function inspectionBy(application) {
  const [good, bad] = verdictSubjects(application) ?? [];
  const { name, type, output_subjects, application_id } = application;
  const things = type === "classification" ? output_subjects.slice(0, 1) : output_subjects;
  /** @type {Partial<Requirement>[]} */
  const require = good
    ? [{ subject_uid: good }, { subject_uid: bad, max_count: 0 }]
    : things.map((subject_uid) => ({ subject_uid }));
  const own = require.map((requirement) => ({ ...requirement, application_id }));
  return { name, require: /** @type {Requirement[]} */ (own) };
}
