// Which parts of a picture an application will be shown. Only those may become its examples.

import { path, query } from "../core/address.js";
import { blob, post } from "../core/api.js";
import { applicationsAfter, catalog, subjectName } from "../core/catalog.js";
import { liveManifest } from "./application-types.js";
import { hasShapeOf, zonesOn } from "./geometry.js";

/** @param {Crop} crop */
export const keyOf = ({ media_id, focus }) =>
  JSON.stringify([media_id, focus?.frame, focus?.box && Object.entries(focus.box).sort()]);

/** None in a picture that its zones do not fit. @param {Application} application @param {Media} media @returns {Place[]} */
function zonesIn(application, media) {
  const { zones, zones_drawn_on } = application;
  if (!zones.length) return [{ media, focus: null }];
  if (zones_drawn_on && !hasShapeOf(media, zones_drawn_on)) return [];
  return zonesOn(application, media).map((box) => ({ media, focus: { box } }));
}

/** @param {Application} application @param {Association[]} associations @param {Line} line @returns {Place[]} */
export function placesInStored(application, associations, { source, input }) {
  return associations.flatMap(({ media, subject, focus }) => {
    const isUsable = subject.subject_uid === input && subject.consensus !== "False";
    if (!isUsable || media.video || media.input_subject !== source.subject_uid) return [];
    if (input === source.subject_uid) return zonesIn(application, media);
    if (subject.app_data_type !== "box_set") return [{ media, focus }];
    return /** @type {Label[]} */ (subject.app_data).map(({ box }) => ({ media, focus: { box } }));
  });
}

/** It fails if there is none. @param {Application} application @param {Media} media @param {Line | undefined} line */
export async function placesInDropped(application, media, line) {
  if (line && line.input !== line.source.subject_uid) return boxesIn(media, line);
  const places = zonesIn(application, media);
  if (!places.length)
    throw new Error("it has another shape than the picture that the zones were drawn on");
  return places;
}

/** No application has looked at a dropped picture, so a model is asked. @param {Media} media @param {Line} line */
async function boxesIn(media, { source, input }) {
  const finder = applicationsAfter(source.subject_uid).find((it) =>
    it.output_subjects.includes(input),
  );
  const model = catalog.models.find((it) => it.name === finder?.model_id);
  if (!finder || !model) throw new Error(`nothing on this camera finds ${subjectName(input)}`);
  const label =
    liveManifest(model)?.labels[model.label_subjects.indexOf(input)] ?? subjectName(input);
  const body = new FormData();
  body.append("file", await blob(path`/1/media/${media.media_id}/file`));
  const threshold = finder.detection_thresholds[input] ?? finder.threshold;
  /** @type {{ findings: { label: string, box: Rect }[] }} */
  const { findings } = await post(path`/1/models/${model.name}/try` + query({ threshold }), body);
  const own = findings.filter((it) => it.label === label);
  if (!own.length) throw new Error(`no ${subjectName(input)} was found in it`);
  return own.map(({ box }) => ({ media, focus: { box } }));
}
