// Teaching one thing by drawing a box around it and naming it.

import { leaveFor, path, to } from "../core/address.js";
import { post } from "../core/api.js";
import { catalog, inputName, provideSubject, subjectName } from "../core/catalog.js";
import { choice, field, form, suggest, textInput, toast } from "../core/controls.js";
import { card, div, fill, hint } from "../core/dom.js";
import { BOX_HELP, BoxEditor } from "../parts/box-editor.js";
import { labelsIn, loadMedia } from "../parts/findings.js";
import { overlap, SAME_THING, sizeOf, zonesOn } from "../parts/geometry.js";
import { Picture } from "../parts/picture.js";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function nameBox({ id, fields }) {
  const { media, input, at } = await loadMedia(id);
  const frame = media.video ? Number(fields.frame ?? 0) : undefined;
  const boxed = labelsIn(at(frame).filter((finding) => finding.app_data_type === "box_set"));
  const picture = new Picture("The picture to teach from");
  picture.setSize(media);
  picture.showMedia(media, frame);
  const editor = new BoxEditor(picture, [], () => "new");
  const name = textInput("", { required: true, placeholder: "Blue crate" });
  const where = choice([]);

  editor.onSelect = () => {
    const { selected } = editor;
    // One box is named at a time.
    if (selected && editor.labels.length > 1) {
      editor.labels = [selected];
      return editor.select(selected);
    }
    const isHere = (/** @type {Label} */ label) =>
      selected && overlap(label.box, selected.box) >= SAME_THING;
    /** @type {[string, string][]} */
    const options = [...new Set(boxed.filter(isHere).map((label) => label.subject))].map((uid) => [
      uid,
      `In every ${subjectName(uid)} that is found`,
    ]);
    if (input) options.push([input, `At this place in ${inputName(input)}`]);
    fill(where, [...choice(options).options]);
  };
  editor.onSelect();

  const origin = to("media", id, { frame });
  async function teach() {
    const box = editor.labels[0]?.box;
    if (!box) throw new Error("Draw a box around the thing first.");
    if (!where.value)
      throw new Error(
        "This picture came from no camera, so there is nowhere to look for the thing.",
      );
    const uid = await provideSubject(name.value.trim());
    if (uid === where.value)
      throw new Error("That is the name of where it is looked for. Choose another.");
    await lookFor(uid, where.value, where.value === input ? box : undefined, media);
    await post(path`/1/subjects/${uid}/media`, {
      media_id: id,
      consensus: "True",
      focus: { frame, box },
    });
    toast(`${subjectName(uid)} is looked for from the next picture on`);
    leaveFor(origin);
  }
  const taught = catalog.applications
    .filter((it) => it.type === "nearest_example")
    .flatMap((it) => it.output_subjects);
  const fieldList = [
    field("Name", name),
    suggest(name, taught.map(subjectName)),
    field("Look for it", where),
  ];
  const advice = hint(
    "camgate compares colour, texture and rough shape. A few examples of each thing work better than one.",
  );
  const content = div(
    "columns",
    div("stack", picture.stage, div("row", editor.buttons), hint(BOX_HELP)),
    card("What is it?", form("Teach", teach, fieldList), advice),
  );
  return {
    title: "Teach a name",
    back: [origin, media.video ? "The clip" : "The picture"],
    content,
  };
}

/**
 * Has an application recognise `uid` in the boxes of `input`, or in one zone of its pictures.
 * @param {string} uid @param {string} input @param {Rect | undefined} zone @param {Media} media
 */
async function lookFor(uid, input, zone, media) {
  const learners = catalog.applications.filter((it) => it.type === "nearest_example");
  // Zones hold for all of an application's inputs, so a camera's places need one of their own.
  const learner = zone
    ? learners.find((it) => it.zones.length && it.input_subjects.join() === input)
    : (learners.find((it) => !it.zones.length && it.input_subjects.includes(input)) ??
      learners.find((it) => !it.zones.length && it.name === "taught"));
  const zones = learner ? zonesOn(learner, media) : [];
  const isNewPlace = zone && zones.every((other) => overlap(other, zone) < SAME_THING);
  const body = {
    add_input_subjects: [input],
    output_subjects: [...(learner?.output_subjects ?? []), uid],
    ...(isNewPlace && { zones: [...zones, zone], zones_drawn_on: sizeOf(media) }),
  };
  if (learner) return post(path`/1/applications/${learner.application_id}`, body);
  const name = zone ? `taught on ${inputName(input)}` : "taught";
  return post("/1/applications", { ...body, name, type: "nearest_example" });
}
