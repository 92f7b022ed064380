// One of a tenant's gateways: how it stands, and sending it a model or a rule.

import { go, path, to } from "../core/address.js";
import { all, get } from "../core/api.js";
import { inputName, inputOptions } from "../core/catalog.js";
import { button, choice, field, named, rowForm } from "../core/controls.js";
import { badge, card, div, facts, hint, link, problem, refill, table } from "../core/dom.js";
import { bytes, count, duration, moment } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { changeDesired } from "../parts/desired.js";
import { backlogOf, onlineBadge, problemsOf } from "../parts/gateway-standing.js";
import { describeRule } from "../parts/standing.js";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function gateway({ id, signal, isAdmin }) {
  const [state, problems, about, delivery] = [div(""), div("stack"), div(""), div("stack")];
  const [modelList, ruleList] = [div(""), div("")];
  async function draw() {
    /** @type {Gateway} */
    const gateway = await get(path`/1/gateways/${id}`);
    refill(state, onlineBadge(gateway));
    refill(problems, problemsOf(gateway).map(problem));
    refill(about, standing(gateway));
    refill(delivery, deliveryOf(gateway));
    refill(modelList, sentModels(gateway, isAdmin));
    refill(ruleList, sentRules(gateway, isAdmin));
  }
  const trouble = await keepFresh(2, signal, draw);
  const content = [
    trouble,
    problems,
    div("halves", card("As it last reported", about), card("What was sent to it", delivery)),
    card("Models from here", modelList, isAdmin && modelSender(id, await all("/1/models"), draw)),
    card("Rules from here", ruleList, isAdmin && ruleStarter(id)),
  ];
  const actions = [
    link(to("occurrences", null, { gateway: id }), "Its occurrences", "button"),
    link(to("search", null, { gateway: id }), "Its pictures", "button"),
  ];
  return { title: id, back: [to("gateways"), "Gateways"], beside: state, actions, content };
}

/** @param {Gateway} gateway */
function standing(gateway) {
  const { last_seen, last_status: status } = gateway;
  const oldest = status?.sync?.oldest_unsynced_seconds;
  return facts({
    "Last seen": last_seen ? moment(last_seen) : "Never",
    Backlog: backlogOf(gateway) + (oldest ? `, the oldest from ${duration(oldest)} before` : ""),
    "Pictures and clips": status?.media !== undefined && count(status.media),
    "Disk free": status?.disk && bytes(status.disk.free_bytes),
    Models: status?.models?.join(", "),
    Version: status?.version,
  });
}

/** @param {Gateway} gateway */
function deliveryOf({ desired, online, last_status }) {
  const sync = last_status?.sync;
  if (!desired.revision)
    return hint("Nothing yet. A gateway that is away gets it when it next connects.");
  if (sync?.state_revision === desired.revision)
    return div("row", badge("In force", "good"), hint("The gateway has applied all of it."));
  if (sync?.refused_revision === desired.revision) {
    return [
      div("row", badge("Refused", "bad"), hint("The gateway has changed nothing.")),
      problem(sync.refusal),
    ];
  }
  const waiting = online
    ? "The gateway has yet to apply it."
    : "The gateway gets it when it next connects.";
  return div("row", badge("On its way", "warning"), hint(sync?.model_download ?? waiting));
}

/** @param {Gateway} gateway @param {boolean} isAdmin */
function sentModels({ gateway_id: id, desired }, isAdmin) {
  /** @param {string} name */
  const withdraw = (name) =>
    changeDesired(id, ({ models, applications }) => ({
      models: models.filter((model) => model.name !== name),
      applications: applications.filter((it) => it.application_id !== name || it.model_id !== name),
    }));
  const rows = desired.models.map(({ name, version }) => {
    const inputs =
      desired.applications.find((it) => it.model_id === name)?.add_input_subjects ?? [];
    const remover = named(
      `Withdraw ${name}`,
      button("Withdraw", () => withdraw(name), "quiet"),
    );
    return [name, version, inputs.map(inputName).join(", "), isAdmin && remover];
  });
  return rows.length > 0 && table(["Model", "Version", "Runs on", ""], rows);
}

/** @param {string} id @param {Model[]} models @param {() => Promise<void>} draw */
function modelSender(id, models, draw) {
  const versions = models.flatMap(({ name, versions }) =>
    versions.filter(({ file }) => file).map(({ version }) => ({ name, version })),
  );
  if (!versions.length)
    return hint("To send a model, first ", link(to("models"), "upload it to this tenant"), ".");
  const chosen = choice(
    versions.map(({ name, version }, place) => [String(place), `${name}, version ${version}`]),
  );
  const input = choice([["", "Where it runs already"], ...inputOptions()]);
  async function send() {
    const model = versions[Number(chosen.value)];
    await changeDesired(id, (desired) => {
      const models = [...desired.models.filter(({ name }) => name !== model.name), model];
      if (!input.value) return { models };
      const own = desired.applications.find((it) => it.application_id === model.name);
      const add_input_subjects = [...new Set([...(own?.add_input_subjects ?? []), input.value])];
      const application = {
        ...own,
        application_id: model.name,
        model_id: model.name,
        add_input_subjects,
      };
      return {
        models,
        applications: [...desired.applications.filter((it) => it !== own), application],
      };
    });
    await draw();
  }
  return rowForm("Send the model", send, [field("Model", chosen), field("Run it on", input)]);
}

/** @param {Gateway} gateway @param {boolean} isAdmin */
function sentRules({ gateway_id: gateway, desired }, isAdmin) {
  const rows = desired.rules.map((rule) => {
    const name = rule.name ?? rule.rule_id;
    return [
      isAdmin ? link(to("rule", rule.rule_id, { gateway }), name) : name,
      inputName(rule.input_subject),
      describeRule(rule),
    ];
  });
  return rows.length > 0 && table(["Rule", "Camera", "What it does"], rows);
}

/** @param {string} gateway */
function ruleStarter(gateway) {
  const input = Object.assign(choice(inputOptions()), { required: true });
  const type = choice([
    ["line", "Count across a line"],
    ["zone", "Watch a zone"],
    ["inspection", "Inspect parts"],
  ]);
  const start = () => go(to("rule", null, { gateway, input: input.value, type: type.value }));
  return rowForm("Draw the rule", start, [field("Camera", input), field("Kind of rule", type)]);
}
