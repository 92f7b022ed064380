// The types of application in plain words, and which of them a model can serve.

import { catalog } from "../core/catalog.js";

/** @type {Record<string, string>} */
export const TYPE_WORDS = {
  box_detection: "Finds things and draws boxes",
  static_count: "Counts things",
  classification: "Chooses one label",
  detection_fullframe: "Says which labels apply",
  ocr: "Reads text",
  nearest_example: "Recognises taught examples",
  point: "Says where a thing is",
  offset_x: "Measures across, from an edge",
  offset_y: "Measures up or down, from an edge",
};

const POSITIONS = ["point", "offset_x", "offset_y"];
const TYPES_OF_DETECTORS = ["box_detection", "static_count", "detection_fullframe", ...POSITIONS];

/**
 * By a model's head. Any other head finds boxes. The first suits it best.
 * @type {Record<string, string[]>}
 */
const TYPES_BY_HEAD = {
  classification: ["classification", "detection_fullframe"],
  anomaly: ["box_detection", "detection_fullframe"],
  ocr: ["ocr"],
  embedding: ["nearest_example"],
  point: POSITIONS,
  point_normalized: POSITIONS,
  number: ["offset_x", "offset_y"],
};

/** @param {Model} model */
export const liveManifest = (model) =>
  model.versions.find(({ version }) => version === model.live)?.manifest;

/** @param {Model | undefined} model */
export function typesFor(model) {
  const head = model && liveManifest(model)?.output.head;
  if (!head) return Object.keys(TYPE_WORDS);
  return TYPES_BY_HEAD[head] ?? TYPES_OF_DETECTORS;
}

/** The formats of each type's training set. @type {Record<string, string[]>} */
export const EXPORTS = {
  box_detection: ["yolo", "coco"],
  classification: ["yolo"],
  nearest_example: ["yolo"],
};

/** The types whose answers a model is trained and scored on. */
const TRAINABLE = ["box_detection", "classification"];

/** @param {Model} model */
export const canBeScored = (model) => TRAINABLE.includes(typesFor(model)[0]);

/** One with a built-in model is not, since nobody has examples of all its labels. @param {Application} application */
export function canBeTrained({ type, model_id }) {
  const versions = catalog.models.find((it) => it.name === model_id)?.versions ?? [];
  return TRAINABLE.includes(type) && versions.every(({ file }) => file);
}
