// How a tenant's gateway stands, as it last reported.

import { badge } from "../core/dom.js";
import { counted } from "../core/format.js";

/** @param {Gateway} gateway */
export const onlineBadge = ({ online }) =>
  online ? badge("Online", "good") : badge("Offline", "bad");

/** @param {Gateway} gateway */
export const problemsOf = ({ problems, last_status }) => [
  ...new Set([...problems, ...(last_status?.problems ?? [])]),
];

/** @param {Gateway} gateway */
export function backlogOf({ online, last_status }) {
  if (!last_status?.sync || !online) return "Unknown";
  const { backlog_events, backlog_files } = last_status.sync;
  if (!backlog_events && !backlog_files) return "None";
  return `${counted(backlog_events, "event")}, ${counted(backlog_files, "file")}`;
}

/** How far it is with what was sent to it. @param {Gateway} gateway */
export function deliveryBadge({ desired: { revision }, last_status }) {
  if (!revision) return null;
  if (last_status?.sync?.state_revision === revision) return badge("In force", "good");
  const isRefused = last_status?.sync?.refused_revision === revision;
  return isRefused ? badge("Refused", "bad") : badge("On its way", "warning");
}
