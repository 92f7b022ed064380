// What learns the plant's own parts, and grouping what looks alike.

import { go, path, to } from "../core/address.js";
import { all, get, post } from "../core/api.js";
import { catalog, inputs, subjectOptions, things } from "../core/catalog.js";
import { button, checkbox, choice, field, rowForm, tick } from "../core/controls.js";
import { card, cardWith, div, empty, h, hint, link, problem, refill } from "../core/dom.js";
import { keepFresh } from "../core/refresh.js";
import { Groups } from "../parts/groups.js";
import { learntTable } from "../parts/learnt.js";

/** @typedef {{ cluster_id: string, name: string, llm_labeling: object | null }} Cluster */

/** @type {[string, string][]} */
const LOOKS = [
  ["yolox-features", "Quickly, by colour and texture"],
  ["dinov2-features", "Closely, which is slower"],
];

/** @param {Visit} visit @returns {Promise<Page>} */
export async function teach({ id, signal, isAdmin }) {
  /** @type {Cluster[]} */
  const clusters = await all("/1/clusters");
  const chosen = clusters.find((it) => it.cluster_id === id) ?? clusters.at(0);
  const learnt =
    isAdmin &&
    cardWith(
      "Your own parts",
      link(to("new-job"), "Learn new parts", "button primary"),
      (await learntTable(catalog.applications)) ??
        hint(
          "From a few pictures, the gateway learns to judge your parts, name them or count them.",
        ),
    );
  const finder =
    isAdmin &&
    card(
      "Find what looks alike",
      hint(
        "Name a group, and the gateway recognises it from then on. To teach a single thing, open a picture of it and draw a box.",
      ),
      newCluster(clusters),
    );
  if (!chosen) {
    return {
      title: "Teach",
      content: [
        learnt,
        finder,
        empty("Nothing has been grouped yet", "Groups are found among the stored pictures."),
      ],
    };
  }

  const cluster = choice(
    clusters.map((it) => [it.cluster_id, it.name]),
    chosen.cluster_id,
  );
  cluster.onchange = () => go(to("teach", cluster.value));
  const runs = path`/1/clusters/${chosen.cluster_id}/runs`;
  const [state, groups] = [div("stack"), new Groups(isAdmin)];
  async function refresh() {
    /** @type {Run[]} */
    const history = await all(runs);
    const [latest, done] = [history.at(0), history.find((run) => run.status === "COMPLETED")];
    const progress =
      latest &&
      !latest.ended_at &&
      h("progress", { value: latest.progress, ariaLabel: "Grouping" });
    const troubles = [latest?.error, ...(done?.warnings ?? [])];
    refill(
      state,
      progress,
      troubles.map((trouble) => trouble && problem(trouble)),
    );
    if (done && done.run_id !== groups.run?.run_id)
      await groups.show(await get(runs + path`/${done.run_id}`));
  }
  const sends = chosen.llm_labeling ? ", and send pictures to the language model" : "";
  const again = isAdmin && button(`Run again${sends}`, () => post(runs).then(refresh));
  const trouble = await keepFresh(1, signal, refresh);
  return {
    title: "Teach",
    content: [
      trouble,
      learnt,
      finder,
      div("row", field("Showing", cluster), again),
      state,
      groups.element,
    ],
  };
}

/** @param {Cluster[]} clusters */
function newCluster(clusters) {
  const cameras = inputs();
  const subject = choice([
    ["", "All that was found"],
    {
      group: "Boxes of",
      options: subjectOptions(things()),
    },
    { group: "Whole pictures of", options: subjectOptions(cameras) },
  ]);
  const surest = choice([
    ["100", "All of them"],
    ["70", "Those that scored 70% or less"],
    ["50", "Those that scored 50% or less"],
  ]);
  const model = choice(LOOKS.filter(([name]) => catalog.models.some((it) => it.name === name)));
  const suggestsNames = checkbox(false);
  const chosenName = () =>
    subject.selectedOptions[0].text +
    (surest.value === "100" ? "" : ` up to ${surest.value}%`) +
    (model.selectedIndex ? ", closely" : "");
  const existing = () => clusters.find((it) => it.name === chosenName());
  // A cluster that sends pictures is shown so, and stops only if somebody takes the tick away.
  let isTickedByHand = false;
  const showTick = () =>
    (suggestsNames.checked = isTickedByHand || Boolean(existing()?.llm_labeling));
  suggestsNames.onchange = () => (isTickedByHand = suggestsNames.checked);
  subject.onchange = surest.onchange = model.onchange = showTick;
  showTick();

  async function start() {
    const filter = subject.value
      ? { field: "subject_uid", operator: "eq", value: subject.value }
      : null;
    const definition = {
      name: chosenName(),
      filter,
      model_id: model.value,
      uncertainty_threshold: 1 - Number(surest.value) / 100,
      hierarchical: true,
      dimension_reduction: "umap",
    };
    /** @type {Cluster} */
    const { cluster_id, llm_labeling } = existing() ?? (await post("/1/clusters", definition));
    if (suggestsNames.checked !== Boolean(llm_labeling)) {
      await post(path`/1/clusters/${cluster_id}`, { llm_labeling: llm_labeling ? null : {} });
    }
    await post(path`/1/clusters/${cluster_id}/runs`);
    go(to("teach", cluster_id));
  }
  return rowForm("Find groups", start, [
    field("Among", subject),
    field("Which of them", surest),
    field("Compare them", model),
    tick("Send pictures to the language model, to suggest names", suggestsNames),
  ]);
}
