// Saying what is to be learnt from a camera's pictures.

import { leaveFor, to } from "../core/address.js";
import { post } from "../core/api.js";
import { catalog, findableIn, provideSubject, subjectOptions } from "../core/catalog.js";
import { choice, field, form, textInput } from "../core/controls.js";
import { card, div } from "../core/dom.js";
import { JOB_WORDS } from "../parts/learnt.js";
import { ZoneFields } from "../parts/zone-fields.js";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function newJob({ fields }) {
  const source = catalog.sources.find((it) => it.source_id === fields.source);
  const name = textInput("", { required: true, placeholder: "Bottle necks" });
  const job = choice(Object.entries(JOB_WORDS));
  const names = textInput("", { placeholder: "M6 nut, M8 nut" });
  const namesField = field("Their names", names, "Of each kind or thing, with commas between.");
  const input = choice([
    [source?.subject_uid ?? "", "The picture"],
    { group: "Each box of", options: subjectOptions(source ? findableIn(source.subject_uid) : []) },
  ]);
  const zones = new ZoneFields(undefined, () => [input.value]);
  function follow() {
    namesField.hidden = job.value === "good_or_bad";
    zones.element.hidden = input.selectedIndex > 0;
  }
  job.onchange = input.onchange = follow;
  follow();

  async function create() {
    const typed = new Set(names.value.split(",").map((it) => it.trim()));
    const labels = namesField.hidden ? ["good", "anomaly"] : [...typed].filter(Boolean);
    if (labels.length < (job.value === "which_kind" ? 2 : 1))
      throw new Error(
        job.value === "find" ? "Name what it is to find." : "Name two kinds or more.",
      );
    const output_subjects = [];
    for (const label of labels) output_subjects.push(await provideSubject(label));
    // It gets its camera only once it is trained, or the rules there would wait for its results.
    const { application_id } = await post("/1/applications", {
      name: name.value.trim(),
      type: job.value === "which_kind" ? "classification" : "box_detection",
      model_id: null,
      output_subjects,
      learns_from: source ? [...new Set([source.subject_uid, input.value])] : [],
      ...(!zones.element.hidden && zones.values()),
    });
    leaveFor(to("learn", application_id, { source: source?.source_id }));
  }
  const editor = form("Go on to the pictures", create, [
    div(
      "fields",
      field("Name", name),
      field("It is to", job),
      source && field("It looks at", input),
    ),
    namesField,
    source && zones.element,
  ]);
  return {
    title: "Learn your own parts",
    back: source ? [to("camera", source.source_id), source.name] : [to("teach"), "Teach"],
    content: card("What is its job?", editor),
  };
}
