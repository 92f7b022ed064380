// How a tenant's gateway stands, as it last reported.

import { badge } from "../core/dom.js";
import { counted } from "../core/format.js";

/** @type {Record<Gateway["state"], [string, string]>} */
const STATES = {
  online: ["Online", "good"],
  between_rounds: ["Between rounds", ""],
  offline: ["Offline", "bad"],
  unknown: ["Unknown", "warning"],
};

/** @param {Gateway} gateway */
export const onlineBadge = ({ state }) => badge(...STATES[state]);

/** @param {Gateway} gateway */
export function backlogOf({ online, last_status }) {
  if (!last_status?.sync || !online) return "Unknown";
  const { backlog_events, backlog_files } = last_status.sync;
  if (!backlog_events && !backlog_files) return "None";
  return `${counted(backlog_events, "event")}, ${counted(backlog_files, "file")}`;
}

/** How far it is with what was sent to it. @param {Gateway} gateway */
export function deliveryBadge({ desired: { revision }, differences, last_status }) {
  if (!revision) return null;
  if (differences.length) return badge("Changed on the gateway", "warning");
  if (last_status?.sync?.state_revision === revision) return badge("In force", "good");
  const isRefused = last_status?.sync?.refused_revision === revision;
  return isRefused ? badge("Refused", "bad") : badge("On its way", "warning");
}
