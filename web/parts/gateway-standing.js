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
export function backlogOf({ last_status }) {
  if (!last_status?.sync) return "Unknown";
  const { backlog_events, backlog_files } = last_status.sync;
  if (!backlog_events && !backlog_files) return "None";
  return `${counted(backlog_events, "event")}, ${counted(backlog_files, "file")}`;
}
