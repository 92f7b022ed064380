// Putting the daemon's messages, which name ids, fields and flags, into the console's own words.

import { applicationName, catalog, inputName, ruleName } from "./catalog.js";
import { moment, percent } from "./format.js";

/**
 * By the name that a field has in the API, or as a flag. Any other only loses its underscores.
 * @type {Record<string, string>}
 */
const FIELDS = {
  camera_name: "Name",
  certificate_sha256: "Trusted certificate",
  change_threshold: "Least change",
  color: "Colour order",
  first_class: "Number of the first class",
  anomaly_threshold: "Highest score of a good part",
  gateway_post_urls: "Webhooks",
  input_subject: "Camera",
  input_subjects: "Looks at",
  labels: "Labels file",
  model_id: "Model",
  modbus_unit: "Modbus unit",
  output_subjects: "Finds",
  post_urls: "Webhooks",
  require: "Requirement",
  std: "Standard deviation",
  subject_uid: "Thing",
  subjects: "What counts",
  url: "Address",
  windows: "Hours",
};
/** Such as `schedule.windows[0]: `, at the start of a message. Settings have a dot and no index. */
const LEADING_FIELDS = /^(?:[a-z][a-z0-9_]*(?:\[\d+\])?(?:\.[a-z_]+(?:\[\d+\])?)*: )+/;
const FLAG = /`?--([a-z][a-z-]*)(?: [A-Z]{2,}\b)?`?/g;
const FIELD = /(?<![\w./`[-])[a-z]+(?:_[a-z]+)+(?![\w`/-]|\.\w)/g;
const ROUTE = / (?:to|on|at) `?(?:[A-Z]+ )?\/\d+\/[^\s`,;]*`?/g;
const HELP = / \(`camgate [^`]*--help`[^)]*\)/g;
const MEDIA_ID = / \(media [0-9a-f]{32}\)/g;
const UTC_TIME = /(?<=picture of )[\d-]{10}T[\d:]{8}Z/g;
const SCORE = /(?<=scoring |with the threshold )[01]\.\d\d/g;
const ID = /(\w+ )?`([^`]+)`/g;

/** @param {string} name */
export const fieldWords = (name) =>
  FIELDS[name] ?? name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

/** @param {string} path */
function pathWords(path) {
  // A verdict's reason begins with its thing.
  const thing = catalog.subjects.get(path.slice(0, -2));
  if (thing) return `${thing.name}: `;
  const steps = [...path.matchAll(/(\w+)(?:\[(\d+)\])?/g)];
  const words = steps.map(([, name, index]) =>
    index ? `${fieldWords(name)} ${Number(index) + 1}` : fieldWords(name),
  );
  return `${words.join(", ")}: `;
}

/** @param {string} noun the word before it @param {string} id */
function nameOf(noun, id) {
  if (["gateway", "model", "version"].includes(noun)) return id;
  if (["rule", "rules"].includes(noun)) return ruleName(id);
  if (noun === "application") return applicationName(id);
  if (noun === "key") return catalog.sources.find((it) => it.sender === id)?.name ?? id;
  const camera = catalog.sources.find((it) => it.network_camera_id === id);
  if (noun === "camera" && camera) return camera.name;
  return catalog.subjects.has(id) ? inputName(id) : applicationName(id);
}

/** Names stay between backticks. @param {string} message */
export const inOwnWords = (message) =>
  message
    .replace(LEADING_FIELDS, pathWords)
    .replace(HELP, "")
    .replace(MEDIA_ID, "")
    .replace(UTC_TIME, (time) => moment(Date.parse(time) / 1000))
    .replace(SCORE, (score) => percent(Number(score)))
    .replace(FLAG, (_, flag) => `“${fieldWords(flag.replaceAll("-", "_"))}”`)
    .replace(ROUTE, "")
    .replace(FIELD, (name) => `“${fieldWords(name)}”`)
    .replace(ID, (_, noun = "", id) => `${noun}\`${nameOf(noun.trim(), id)}\``);
