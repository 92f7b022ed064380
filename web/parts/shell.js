// What is around every page: the menu, the problems, and the page's heading.

import { to } from "../core/address.js";
import { signOut } from "../core/api.js";
import { button } from "../core/controls.js";
import { div, fill, h, link } from "../core/dom.js";
import { icon } from "../core/icons.js";
import { problemStrip } from "./problems.js";

/** @typedef {[page: string, words: string, icon: import("../core/icons.js").IconName]} Entry */

/** @type {Entry[][]} */
const GATEWAY_MENU = [
  [
    ["cameras", "Cameras", "camera"],
    ["occurrences", "Occurrences", "bell"],
    ["search", "Search", "search"],
    ["review", "Review", "review"],
    ["teach", "Teach", "teach"],
  ],
  [
    ["applications", "Applications", "chain"],
    ["models", "Models", "model"],
    ["batches", "Batches", "batch"],
    ["keys", "Keys", "key"],
    ["status", "Status", "pulse"],
  ],
];
/** @type {Entry[][]} */
const TENANT_MENU = [
  [
    ["gateways", "Gateways", "gateway"],
    ["occurrences", "Occurrences", "bell"],
    ["search", "Search", "search"],
  ],
  [
    ["models", "Models", "model"],
    ["keys", "Keys", "key"],
    ["status", "Status", "pulse"],
  ],
];

export const brand = () => div("brand", h("img", { src: "/console/icon.svg", alt: "" }), "camgate");

export class Shell {
  /** @param {User} user */
  constructor(user) {
    this.user = user;
    this.open = new AbortController();
    this.page = div("page");
    this.menuButton = button([icon("menu"), "Menu"], () => this.toggleMenu(), "quiet menu-button");
    this.menuButton.ariaExpanded = "false";
    this.nav = h("nav", { ariaLabel: "Pages" }, this.entries());
    const account = div("account", h("span", {}, user.name), button("Sign out", signOut, "quiet"));
    const skip = button("Skip to the page", () => this.focusHeading(), "skip");
    const header = h(
      "header",
      {},
      skip,
      div("top", brand(), this.menuButton),
      div("menu", this.nav, account),
    );
    const main = h("main", {}, problemStrip(user, this.open.signal), this.page);
    this.element = div("shell", header, main);
  }

  entries() {
    /** @param {Entry} entry */
    const entryLink = ([page, words, name]) =>
      (page !== "keys" || this.user.isAdmin) &&
      (page !== "review" || this.user.canAnswer) &&
      h("a", { href: to(page), onclick: () => this.toggleMenu(false) }, icon(name), words);
    const menu = this.user.isTenant ? TENANT_MENU : GATEWAY_MENU;
    return menu.map((entries) => div("entries", entries.map(entryLink)));
  }

  toggleMenu(isOpen = this.menuButton.ariaExpanded === "false") {
    this.menuButton.ariaExpanded = String(isOpen);
  }

  /** The old page stays until the new one is ready, but cannot be used. @param {string} section */
  leave(section) {
    this.page.inert = true;
    for (const entry of this.nav.querySelectorAll("a")) {
      entry.ariaCurrent = entry.hash === to(section) ? "page" : null;
    }
  }

  /** @param {Page} page */
  show({ title, back, beside, actions, content, fillsScreen }) {
    document.title = `${title} · camgate`;
    const heading = div(
      "heading page-heading",
      div(
        "titles",
        back && link(back[0], [icon("back"), back[1]], "back"),
        div("row", h("h1", { tabIndex: -1 }, title), beside),
      ),
      div("row", actions),
    );
    fill(this.page, heading, content);
    this.element.classList.toggle("fills-screen", Boolean(fillsScreen));
    this.page.inert = false;
    scrollTo(0, 0);
    this.focusHeading();
  }

  focusHeading() {
    this.page.querySelector("h1")?.focus({ preventScroll: true });
  }

  close() {
    this.open.abort();
  }
}
