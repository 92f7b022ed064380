// Adding a camera that camgate fetches from, or one that posts.

import { leaveFor, to } from "../core/address.js";
import { all, post } from "../core/api.js";
import { catalog } from "../core/catalog.js";
import { field, form, textInput } from "../core/controls.js";
import { card, div, fill, h, hint, link } from "../core/dom.js";
import { addressFields, applicationsField, feedOnly } from "../parts/camera-settings.js";
import { newSecret } from "../parts/secret.js";

/** @returns {Promise<Page>} */
export async function addCamera() {
  return {
    title: "Add a camera",
    back: [to("cameras"), "Cameras"],
    content: div("halves", fetching(), posting()),
  };
}

function fetching() {
  const { element, values } = addressFields({});
  async function add() {
    const { network_camera_id } = await post("/1/networkCameras", values());
    leaveFor(to("camera", network_camera_id));
  }
  return card(
    "camgate fetches the pictures",
    hint("For a camera with a stream or a snapshot address. Most have one."),
    form("Add", add, element),
  );
}

function posting() {
  const name = textInput("", { required: true, placeholder: "Press 1" });
  const hasObjects = catalog.applications.some((it) => it.application_id === "objects");
  const applications = applicationsField(hasObjects ? ["objects"] : []);
  const body = div("stack");

  async function add() {
    if (catalog.sources.some((it) => it.name.toLowerCase() === name.value.trim().toLowerCase()))
      throw new Error("Another camera has that name.");
    /** @type {Key[]} */
    const keys = await all("/1/keys");
    const { subject_uid } = await post("/1/subjects", { name: name.value.trim(), kind: "source" });
    // The key has its subject's name where that is free, so that the camera is shown by its own.
    const isTaken = subject_uid === "admin" || keys.some((key) => key.name === subject_uid);
    const keyName = isTaken ? `${subject_uid}_camera` : subject_uid;
    const key = await post("/1/keys", { name: keyName, role: "camera", subject_uid });
    const cameraPage = link(
      to("camera", `${subject_uid}:${keyName}`),
      "Open the camera",
      "button primary",
    );
    fill(body, newSecret(key), h("p", {}, cameraPage));
    await feedOnly(subject_uid, applications.chips.values);
    cameraPage.focus();
  }
  fill(
    body,
    hint("For a camera or a program that sends pictures by HTTP or FTP. It gets a key of its own."),
    form("Make its address", add, [field("Name of the sender", name), applications.element]),
  );
  return card("The camera posts its pictures", body);
}
