// A tenant's gateways, as they last reported.

import { to } from "../core/address.js";
import { all } from "../core/api.js";
import { badge, div, empty, link, refill, table } from "../core/dom.js";
import { bytes, counted, moment } from "../core/format.js";
import { keepFresh } from "../core/refresh.js";
import { backlogOf, deliveryBadge, onlineBadge } from "../parts/gateway-standing.js";

/** @param {Gateway} gateway */
function row(gateway) {
  const { gateway_id: id, last_seen, last_status: status } = gateway;
  const problems = gateway.problems.length;
  const none = ["offline", "unknown"].includes(gateway.state) ? "Unknown" : "None";
  return [
    link(to("gateway", id), id),
    onlineBadge(gateway),
    problems ? badge(counted(problems, "problem"), "bad") : none,
    backlogOf(gateway),
    deliveryBadge(gateway),
    last_seen ? moment(last_seen) : "Never",
    status?.disk && bytes(status.disk.free_bytes),
    status?.version,
  ];
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function gateways({ signal }) {
  const list = div("card");
  const trouble = await keepFresh(3, signal, async () => {
    const rows = (await all("/1/gateways")).map(row);
    refill(
      list,
      rows.length
        ? table(
            [
              "Gateway",
              "State",
              "Problems",
              "Backlog",
              "Sent to it",
              "Last seen",
              "Disk free",
              "Version",
            ],
            rows,
          )
        : empty("No gateway has reported", "Give a gateway this tenant's broker and tenant id."),
    );
  });
  return { title: "Gateways", content: [trouble, list] };
}
