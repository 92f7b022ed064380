// Sending a picture or a clip by hand, as a camera would.

import { go, path, to } from "../core/address.js";
import { upload } from "../core/api.js";
import { inputOptions, inputs } from "../core/catalog.js";
import { choice, field } from "../core/controls.js";
import { card, div, empty, fill, link, problem } from "../core/dom.js";
import { dropZone, uploadProgress } from "../parts/files.js";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function tryPicture({ signal }) {
  /** @type {Page} */
  const page = { title: "Try a picture", back: [to("cameras"), "Cameras"], content: null };
  if (!inputs().length) {
    const action = link(to("application"), "New application", "button");
    return {
      ...page,
      content: empty("Nothing would look at it", "No application has an input.", action),
    };
  }
  const input = choice(inputOptions(), inputs().includes("camera") ? "camera" : null);
  const state = div("stack");

  /** @param {File} file */
  async function send(file) {
    const body = new FormData();
    body.append("file", file);
    try {
      const progress = uploadProgress(state, "Looking at it…");
      const { media_list } = await upload(path`/1/process/${input.value}`, body, progress);
      if (!signal.aborted) go(to("media", media_list[0].media_id));
    } catch (error) {
      fill(state, problem(error));
    }
  }
  const help = "It is stored, and that camera's rules count it.";
  const zone = dropZone("Drop a picture or a clip here, or choose one", signal, send);
  return {
    ...page,
    content: card("Send it as a camera would", field("Send as", input, help), zone, state),
  };
}
