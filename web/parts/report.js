// How well a version does: in sentences, by label, at other thresholds, and on its worst pictures.

import { path, query, to } from "../core/address.js";
import { blob } from "../core/api.js";
import { subjectName } from "../core/catalog.js";
import { button, field } from "../core/controls.js";
import { div, fill, folded, h, hint, link, table, whenSeen, worded } from "../core/dom.js";
import { count, counted, percent } from "../core/format.js";
import { inOwnWords } from "../core/wording.js";
import { Picture } from "./picture.js";

const WORST_SHOWN = 8;

/**
 * @param {ModelReport} report
 * @param {{ threshold?: number, use?: (threshold: number) => unknown }} [slider] where it starts, and
 *   what puts another threshold into force
 */
export function reportView(report, { threshold = report.threshold, use } = {}) {
  const { task, summary, cautions, pictures } = report;
  const worst = pictures.slice(0, WORST_SHOWN).map((it) => pictureTile(task, it, [it.outcome]));
  return [
    hint(`Tried on ${counted(pictures.length, "picture")}.`),
    summaryOf(summary),
    cautions.map((caution) => hint(worded(caution))),
    thresholdSlider(report, threshold, use),
    task !== "good_or_bad" && folded("What was taken for what", confusionTable(report)),
    h("h3", {}, "The pictures that it found hardest"),
    task === "find" && hint("A dashed box was drawn by a person."),
    div("tiles", worst),
  ];
}

/** Both are on the same pictures. @param {ModelReport} ours @param {ModelReport} theirs */
export function comparisonView(ours, theirs) {
  const byNumber = new Map(theirs.pictures.map((it) => [it.number, it]));
  const tiles = [];
  let better = 0;
  for (const picture of ours.pictures) {
    const other = byNumber.get(picture.number);
    if (!other || other.mistakes === picture.mistakes) continue;
    if (picture.mistakes < other.mistakes) better += 1;
    const outcomes = [
      `${versionOf(ours)}: ${picture.outcome}`,
      `${versionOf(theirs)}: ${other.outcome}`,
    ];
    tiles.push(pictureTile(ours.task, picture, outcomes));
  }
  const side = (/** @type {ModelReport} */ report) =>
    div("stack tight", h("h3", {}, versionOf(report)), summaryOf(report.summary));
  const verdict = `${versionOf(ours)} does better on ${counted(better, "picture")}, and worse on ${count(tiles.length - better)}.`;
  return [
    div("pair", side(ours), side(theirs)),
    h("p", { role: "status" }, verdict),
    ours.cautions.map((caution) => hint(worded(caution))),
    div("tiles", tiles),
  ];
}

/** @param {ModelReport} report */
const versionOf = ({ model_id }) => `Version ${model_id.split("@").at(-1)}`;

/** @param {string[]} sentences */
const summaryOf = (sentences) => sentences.map((it) => h("p", {}, h("strong", {}, worded(it))));

/**
 * @param {ModelReport} report @param {number} start
 * @param {((threshold: number) => unknown) | undefined} use
 */
function thresholdSlider({ task, curve, escapes }, start, use) {
  const isVerdict = task === "good_or_bad";
  const startsAt = curve.findIndex((point) => point.threshold >= start - 0.005);
  const slider = h("input", { type: "range", min: "0", max: String(curve.length - 1) });
  slider.valueAsNumber = startsAt < 0 ? curve.length - 1 : startsAt;
  const untouched = slider.value;
  const effect = h("p", { role: "status" });
  const user =
    use && button("Use this threshold", () => use(curve[slider.valueAsNumber].threshold));
  function show() {
    const { threshold, missed, wrong } = curve[slider.valueAsNumber];
    const counts = isVerdict
      ? `escapes: ${escapes ? count(missed) : "unknown"}; false rejects: ${count(wrong)}`
      : `missed: ${count(missed)}; wrong: ${count(wrong)}`;
    slider.ariaValueText = percent(threshold);
    fill(effect, `At ${percent(threshold)}, ${counts}.`);
    if (user) user.hidden = slider.value === untouched;
  }
  slider.oninput = show;
  show();
  const help = isVerdict
    ? "To the left, more parts fail."
    : "To the right, it reports only what it is surer of.";
  return [field("Threshold", slider, help), div("row", effect, user)];
}

/** @param {ModelReport} report */
function confusionTable({ confusion }) {
  const name = (/** @type {string | null} */ label) => (label ? subjectName(label) : "Nothing");
  return table(
    ["What is there", "Taken for", "Times"],
    confusion.map((it) => [name(it.label), name(it.taken_for), count(it.count)]),
  );
}

/** @param {Job} task @param {ScoredPicture} scored @param {string[]} outcomes */
function pictureTile(task, { name, media_id, focus, truth, found }, outcomes) {
  const picture = new Picture(name);
  /** @param {Annotation} annotation @returns {Label} */
  const boxOf = ({ label, corners: [x0, y0, x1, y1] }) => ({
    subject: label,
    box: { x0, y0, x1, y1 },
  });
  const drawn = truth.map((it) => ({ ...boxOf(it), isDoubtful: true }));
  const labels = task === "find" ? [...drawn, ...found.map(boxOf)] : [];
  const view = focus ? `thumbnail${query({ focus: JSON.stringify(focus) })}` : "resized/454";
  picture.captionLayer.hidden = true;
  whenSeen(picture.stage, () =>
    picture
      .show(blob(path`/1/media/${media_id}/` + view), labels, { image_width: 1, image_height: 1 })
      .catch(() => picture.say("Its picture is not here.")),
  );
  const title = link(to("media", media_id, { frame: focus?.frame }), inOwnWords(name));
  const lines = outcomes.map((outcome) => hint(worded(outcome)));
  return div("tile", picture.stage, div("tile-body", title, lines));
}
