// One of a tenant's gateways: how it stands, and sending it a model or a rule.

import { go, path, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import {
  applicationName,
  applicationsAfter,
  catalog,
  inputNameOn,
  inputs,
  loadCatalog,
  narrowCatalogTo,
  ruleOf,
} from "../core/catalog.js";
import { button, choice, dangerButton, field, named, rowForm } from "../core/controls.js";
import { badge, card, div, facts, hint, link, problem, refill, table } from "../core/dom.js";
import { bytes, count, duration, listed, moment } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { fieldWords } from "../core/wording.js";
import { askToOverrule, changeDesired, freeId } from "../parts/desired.js";
import { backlogOf, deliveryBadge, onlineBadge } from "../parts/gateway-standing.js";
import { describeRule } from "../parts/standing.js";

/** @typedef {(change: (desired: Desired) => Parameters<typeof changeDesired>[1]) => Promise<void>} Send */

/** @param {Visit} visit @returns {Promise<Page>} */
export async function gateway({ id, signal, isAdmin }) {
  const [state, problems, about, delivery] = [div(""), div("stack"), div(""), div("stack")];
  const [modelList, ruleList, running] = [div(""), div(""), div("stack")];
  /** As the page shows it. @type {Gateway} */
  let shown;
  async function draw() {
    /** @type {Gateway} */
    const gateway = await get(path`/1/gateways/${id}`);
    await loadCatalog(true);
    await narrowCatalogTo(id);
    shown = gateway;
    refill(state, onlineBadge(gateway));
    const reported = gateway.problems.map(problem);
    refill(
      problems,
      reported,
      isAdmin && originQuestion(gateway, draw),
      reported.length > 0 && hint("The gateway's own console says what to do about each."),
    );
    refill(about, standing(gateway));
    refill(
      delivery,
      deliveryOf(gateway),
      gateway.differences.map((it) => differenceRow(it, isAdmin && send)),
    );
    refill(running, whatItRuns(gateway));
    refill(modelList, sentModels(gateway, isAdmin && send));
    refill(ruleList, sentRules(gateway, isAdmin));
    return gateway;
  }
  /** @type {Send} */
  async function send(change) {
    const changed = change(shown.desired);
    for (const application of changed.applications ?? []) {
      if (!shown.desired.applications.includes(application))
        askToOverrule(shown, `applications/${application.application_id}`);
    }
    await changeDesired(shown, changed);
    await draw();
  }
  const first = await draw();
  const trouble = await keepFresh(2, signal, draw);
  const content = [
    trouble,
    problems,
    div("halves", card("As it last reported", about), card("What was sent to it", delivery)),
    card("Models from here", modelList, isAdmin && modelSender(first, send)),
    card("Rules from here", ruleList, isAdmin && ruleStarter(first)),
    card("What it runs", running),
  ];
  const actions = [
    link(to("occurrences", null, { gateway: id }), "Its occurrences", "button"),
    link(to("search", null, { gateway: id }), "Its pictures", "button"),
  ];
  return { title: id, back: [to("gateways"), "Gateways"], beside: state, actions, content };
}

/** @param {Gateway} gateway @param {() => Promise<unknown>} draw */
function originQuestion({ gateway_id: id, may_be_renamed_from: earlierIds }, draw) {
  /** @param {object} answer */
  const say = (answer) => post(path`/1/gateways/${id}/origin`, answer).then(draw);
  const renames = earlierIds.map((earlier) =>
    dangerButton(
      `It is ${earlier}, renamed`,
      `Is ${earlier} gone for good? What was deleted or changed on ${id} then counts for its pictures too.`,
      () => say({ renamed_from: earlier }),
    ),
  );
  const copy = button("It is a copy", () => say({ is_copy: true }));
  const [first] = earlierIds;
  const original = button(`${first} is a copy of it`, () =>
    post(path`/1/gateways/${first}/origin`, { is_copy: true }).then(draw),
  );
  return earlierIds.length > 0 && div("row", copy, earlierIds.length === 1 && original, renames);
}

/** @param {Gateway} gateway */
function standing(gateway) {
  const { last_seen, last_status: status } = gateway;
  const oldest = status?.sync?.oldest_unsynced_seconds;
  return facts({
    "Last seen": last_seen ? moment(last_seen) : "Never",
    Backlog:
      backlogOf(gateway) +
      (oldest && gateway.online ? `, the oldest from ${duration(oldest)} before` : ""),
    "Pictures and clips": status?.media !== undefined && count(status.media),
    "Disk free": status?.disk && bytes(status.disk.free_bytes),
    Models: status?.models?.join(", "),
    Version: status?.version,
  });
}

/** @param {Gateway} gateway */
function deliveryOf(gateway) {
  const { desired, online, last_status } = gateway;
  if (!desired.revision)
    return hint("Nothing yet. A gateway that is away gets it when it next connects.");
  const sync = last_status?.sync;
  return [
    div("row", deliveryBadge(gateway), sync?.model_download && hint(sync.model_download)),
    sync?.refused_revision === desired.revision && [
      problem(sync.refusal),
      hint("The gateway has changed nothing."),
    ],
    !online && hint("The gateway gets each change when it next connects."),
  ];
}

/** @param {Gateway["differences"][number]} difference @param {Send | false} send */
function differenceRow({ entry, fields }, send) {
  const [list, id] = entry.split("/");
  const [noun, name] = {
    rules: ["rule", ruleOf(id)?.name ?? id],
    applications: ["application", applicationName(id)],
  }[list] ?? ["model", id];
  const change = fields.length
    ? `differs on the gateway: ${listed(fields.map(fieldWords))}`
    : "was deleted on the gateway";
  const again = send && button("Send it again", () => send(() => ({ resend: [entry] })));
  return div("row", `The ${noun} ${name} ${change}.`, again && named(`Send ${name} again`, again));
}

/** Its own and what it was sent, as it last reported them. @param {Gateway} gateway */
function whatItRuns({ gateway_id: id, desired, last_status }) {
  const origin = (/** @type {boolean} */ wasSent) => (wasSent ? "This tenant" : "The gateway");
  const { application_ids, rule_ids } = last_status?.progress ?? {};
  const own = {
    applications: catalog.applications.filter(
      (it) => application_ids?.includes(it.application_id) ?? true,
    ),
    rules: catalog.rules.filter((it) => rule_ids?.includes(it.rule_id) ?? true),
  };
  const applications = own.applications.map((it) => [
    [it.name, !it.active && [" ", badge("Paused")]],
    last_status?.models
      ?.find((live) => live.startsWith(`${it.model_id}@`))
      ?.replace("@", ", version "),
    listed(it.input_subjects.map((uid) => inputNameOn(uid, id))),
    origin(desired.applications.some((sent) => sent.application_id === it.application_id)),
  ]);
  const rules = own.rules.map((it) => [
    [it.name, !it.active && [" ", badge("Paused")]],
    describeRule(it),
    inputNameOn(it.input_subject, id),
    origin(desired.rules.some((sent) => sent.rule_id === it.rule_id)),
  ]);
  return [
    applications.length > 0 &&
      table(["Application", "Model", "Looks at", "Set up by"], applications),
    rules.length > 0 && table(["Rule", "What it does", "Camera", "Set up by"], rules),
  ];
}

/** The gateway's rules that need what this model finds. @param {string} model */
function rulesThatNeed(model) {
  const users = catalog.applications.filter((it) => it.model_id === model);
  const needs = (/** @type {Rule} */ rule) => {
    const wanted = [...(rule.subjects ?? []), ...(rule.require ?? []).map((it) => it.subject_uid)];
    return applicationsAfter(rule.input_subject).some(
      (it) =>
        users.includes(it) &&
        (!wanted.length || wanted.some((uid) => it.output_subjects.includes(uid))),
    );
  };
  return catalog.rules.filter(needs).map((rule) => rule.name);
}

/** @param {Gateway} gateway @param {Send | false} send */
function sentModels({ gateway_id: id, desired }, send) {
  /** @param {string} name */
  const withdraw = (name) =>
    send &&
    send(({ models, applications }) => ({
      models: models.filter((model) => model.name !== name),
      applications: applications.filter((it) => it.model_id !== name),
    }));
  const rows = desired.models.map(({ name, version }) => {
    const runsOn =
      desired.applications.find((it) => it.model_id === name)?.add_input_subjects ?? [];
    const needy = rulesThatNeed(name);
    const warning = needy.length
      ? ` These rules need it, and will stop working: ${listed(needy, 6)}.`
      : "";
    const question = `Withdraw ${name}?${warning} An application that was made for it from here goes. The model's file stays on the gateway.`;
    const remover = named(
      `Withdraw ${name}`,
      dangerButton("Withdraw", question, () => withdraw(name)),
    );
    return [name, version, runsOn.map((uid) => inputNameOn(uid, id)).join(", "), send && remover];
  });
  return rows.length > 0 && table(["Model", "Version", "Runs on", ""], rows);
}

/**
 * An older gateway does not say which it has.
 * @param {Gateway} gateway
 * @returns {[string, string][]}
 */
const camerasOf = ({ gateway_id: id, last_status }) =>
  (last_status?.inputs ?? inputs()).map((uid) => [uid, inputNameOn(uid, id)]);

/** The newest version comes first. @param {Gateway} gateway @param {Send} send */
function modelSender(gateway, send) {
  const versions = catalog.models
    .flatMap(({ name, versions }) =>
      versions.filter(({ file }) => file).map((it) => ({ name, ...it })),
    )
    .toSorted((one, other) => other.created_at - one.created_at);
  if (!versions.length)
    return hint("To send a model, first ", link(to("models"), "upload it to this tenant"), ".");
  const chosen = choice(
    versions.map(({ name, version }, place) => [String(place), `${name}, version ${version}`]),
  );
  const input = choice([["", "No further camera"], ...camerasOf(gateway)]);
  /** @param {Desired} desired */
  function withModel(desired) {
    const { name, version } = versions[Number(chosen.value)];
    const models = [...desired.models.filter((it) => it.name !== name), { name, version }];
    const applications = input.value
      ? runningOn(input.value, name, desired.applications)
      : desired.applications;
    return { models, applications, resend: [`models/${name}`] };
  }
  return rowForm("Send the model", () => send(withModel), [
    field("Model", chosen),
    field("Run it on", input),
  ]);
}

/** @param {string} input @param {string} model @param {Desired["applications"]} sent */
function runningOn(input, model, sent) {
  const own = sent.find((it) => it.model_id === model);
  // A gateway's own application of that id would be taken over.
  const taken = [
    ...sent,
    ...catalog.definitions.applications.filter((it) => it.model_id !== model),
    ...catalog.applications,
  ].map((it) => it.application_id);
  const application = {
    application_id: freeId(model, taken),
    model_id: model,
    ...own,
    add_input_subjects: [...new Set([...(own?.add_input_subjects ?? []), input])],
  };
  return [...sent.filter((it) => it !== own), application];
}

/** @param {Gateway} gateway @param {boolean} isAdmin */
function sentRules({ gateway_id: gateway, desired }, isAdmin) {
  const rows = desired.rules.map((rule) => {
    const name = rule.name ?? rule.rule_id;
    return [
      isAdmin ? link(to("rule", rule.rule_id, { gateway }), name) : name,
      inputNameOn(rule.input_subject, gateway),
      [describeRule(rule), rule.active === false && [" ", badge("Paused")]],
    ];
  });
  return rows.length > 0 && table(["Rule", "Camera", "What it does"], rows);
}

/** @param {Gateway} target */
function ruleStarter(target) {
  const gateway = target.gateway_id;
  const input = Object.assign(choice(camerasOf(target)), { required: true });
  const type = choice([
    ["line", "Count across a line"],
    ["zone", "Watch a zone"],
    ["inspection", "Inspect parts"],
  ]);
  const start = () => go(to("rule", null, { gateway, input: input.value, type: type.value }));
  return rowForm("Draw the rule", start, [field("Camera", input), field("Kind of rule", type)]);
}
