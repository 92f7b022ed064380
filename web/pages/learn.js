// One application that learns: its examples, its training, the result, and putting that to work.

import { go, path, to } from "../core/address.js";
import { get, post } from "../core/api.js";
import { applicationName, catalog, findableIn, subjectOptions } from "../core/catalog.js";
import { attempt, button, choice, field, toast } from "../core/controls.js";
import { card, div, empty, fill, h, hint, link, problem, refill, worded } from "../core/dom.js";
import { keepFresh } from "../core/refresh.js";
import { Feed } from "../parts/feed.js";
import { catchDrops } from "../parts/files.js";
import { examplesOf, lineOf } from "../parts/learnt.js";
import { Picture } from "../parts/picture.js";
import { pilesFor, PileView } from "../parts/piles.js";
import { showResult } from "../parts/training-result.js";
import { keyOf, placesInDropped } from "../parts/places.js";
import { Tray } from "../parts/tray.js";
import { sortAs } from "../parts/verdicts.js";

/** @type {Record<Job, string>} */
const ADVICE = {
  good_or_bad:
    "Thirty to fifty different good parts work well, as they come on the line. Ten bad ones make it far surer, and show how many would escape.",
  which_kind: "Give it five to twenty different parts of each kind.",
  find: "Thirty pictures work well. Add a few in which there is nothing to find.",
};

/** @param {Visit} visit @returns {Promise<Page>} */
export async function learn({ id, fields, signal }) {
  const application = catalog.applications.find((it) => it.application_id === id);
  if (!application) {
    const content = empty("There is no such application", "It may have been deleted.");
    return { title: "Learn", content };
  }
  const line = lineOf(application, fields.source);
  const trainings = path`/1/applications/${id}/trainings`;
  let known = await examplesOf(application);
  const piles = pilesFor(known);

  const reload = async () => show(await examplesOf(application));
  const tray = new Tray(application, line, piles, signal, reload);
  const views = (piles.length ? piles : [undefined]).map(
    (pile) => new PileView(application, pile, (media) => takeDropped(tray, media, pile), reload),
  );
  const [state, result] = [div("stack"), div("")];
  /** @type {Training | undefined} */
  let latest;

  /** @param {Examples} examples */
  function show(examples) {
    known = examples;
    examples.examples.forEach((example) => tray.done.add(keyOf(example)));
    views.forEach((view) => view.show(examples.examples));
    showTraining();
  }
  function showTraining() {
    const cancel = () => post(trainings + path`/${latest?.training_id ?? ""}/cancel`).then(follow);
    const start = () => post(trainings).then(follow);
    if (latest && !latest.ended_at) {
      const bar = state.querySelector("progress") ?? h("progress", { ariaLabel: "Training" });
      bar.value = latest.progress;
      const note = hint(
        "It takes a minute or two, or longer while the gateway is busy. You can leave this page.",
      );
      if (!bar.isConnected) fill(state, bar, note, div("row", button("Cancel", cancel)));
      return;
    }
    refill(
      state,
      latest?.error && problem(latest.error),
      known.advice &&
        !known.obstacle &&
        h("p", { role: "status" }, h("strong", {}, worded(known.advice))),
      known.obstacle &&
        hint(known.examples.length ? worded(known.obstacle) : "It needs examples first."),
      !known.obstacle && div("row", button("Train", start, "primary")),
    );
  }
  const follow = async () => {
    const before = latest;
    [latest] = (await get(trainings)).data;
    if (latest?.version && before && before.version !== latest.version) {
      await showResult(result, id, known.model, line);
      await reload();
    }
    showTraining();
  };
  show(known);
  catchDrops(signal);
  tray.resume();
  if (line) await tray.fetchNewest(line);
  const trouble = await keepFresh(1, signal, follow);
  await showResult(result, id, known.model, line);

  const pictures = card(
    "1. Show it examples",
    hint(ADVICE[known.task]),
    cameraPart(application, line, tray, signal),
    tray.element,
    div(
      "piles",
      views.map((view) => view.element),
    ),
  );
  return {
    title: applicationName(id),
    back: line ? [to("camera", line.source.source_id), line.source.name] : [to("teach"), "Teach"],
    actions: link(to("application", id), "Its settings", "button"),
    content: [trouble, pictures, card("2. Train", state), result],
  };
}

/**
 * If one of several zones or boxes is bad, a person must say which.
 * @param {Tray} tray @param {Media} media @param {Pile | undefined} pile
 */
async function takeDropped(tray, media, pile) {
  const places = await placesInDropped(tray.application, media, tray.line);
  if (pile && (places.length === 1 || pile.label === "good")) {
    for (const place of places) await sortAs(tray.application, pile.uid, place);
    return;
  }
  if (pile) toast("That picture shows several parts. Sort each of them under Waiting.", "warning");
  tray.add(places);
}

/** @param {Application} application @param {Line | undefined} line @param {Tray} tray @param {AbortSignal} signal */
function cameraPart({ application_id: id, output_subjects }, line, tray, signal) {
  if (!catalog.sources.length) return null;
  /** @type {[string, string][]} */
  const cameras = catalog.sources.map((it) => [it.source_id, it.name]);
  const camera = choice(line ? cameras : [["", "Choose…"], ...cameras], line?.source.source_id);
  /** @param {string[]} boxes none for whole pictures */
  async function learnFrom(...boxes) {
    const subject = catalog.sources.find((it) => it.source_id === camera.value)?.subject_uid;
    await post(path`/1/applications/${id}`, { learns_from: [...new Set([subject, ...boxes])] });
    go(to("learn", id, { source: camera.value }));
  }
  camera.onchange = () =>
    attempt(() =>
      line && line.input !== line.source.subject_uid ? learnFrom(line.input) : learnFrom(),
    );
  if (!line) return div("row", field("Camera", camera));

  const { source, input } = line;
  const things = findableIn(source.subject_uid).filter((uid) => !output_subjects.includes(uid));
  const part = choice(
    [
      [source.subject_uid, "The picture"],
      { group: "Each box of", options: subjectOptions(things) },
    ],
    input,
  );
  part.onchange = () => attempt(() => learnFrom(part.value));
  const picture = new Picture(`What ${source.name} shows`);
  new Feed("small", signal).watch(source.source_id, (it) => picture.showPreview(it, []));
  const buttons = [
    source.network_camera_id && button("Take a picture", () => tray.takePicture(line), "primary"),
    button("Fetch its newest pictures", () => tray.fetchNewest(line)),
  ];
  const controls = [
    div("row", field("Camera", camera), field("It looks at", part)),
    div("row", buttons),
  ];
  return div("piles", picture.stage, div("stack", controls));
}
