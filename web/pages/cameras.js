// The cameras that the gateway fetches from, each with its latest picture.

import { all, call, get, post } from "../api.js";
import {
  badge,
  button,
  card,
  div,
  empty,
  field,
  fill,
  form,
  h,
  hint,
  keepFresh,
  problem,
} from "../dom.js";
import { count, moment } from "../format.js";
import { load } from "../picture.js";

/** @param {Visit} visit */
export async function cameras({ signal, isAdmin }) {
  const [grid, ftp] = [div("tiles cameras"), div("")];
  /** Kept from one round to the next, so that they do not blink. @type {Map<string, HTMLImageElement>} */
  const images = new Map();

  /** @param {Camera} camera */
  function tile({ network_camera_id: id, camera_name, url, active, status }) {
    const path = `/1/networkCameras/${id}`;
    const image = images.get(id) ?? h("img", { alt: `The latest picture of ${camera_name}` });
    const seen = status.last_frame_at;
    if (seen && image.dataset.at !== String(seen))
      load(image, `${path}/picture`).then(
        () => (image.dataset.at = String(seen)),
        () => {},
      );
    images.set(id, image);
    async function remove() {
      if (confirm(`Remove ${camera_name}? Its pictures stay.`))
        await call("DELETE", path).then(draw);
    }
    const { state, frames_per_second, frames_stored, frames_skipped } = status;
    return div(
      "tile",
      div("stage", seen ? image : hint("No picture yet")),
      div("caption", h("strong", {}, camera_name), seen && hint(moment(seen))),
      div(
        "stack",
        hint(url),
        div(
          "row",
          badge(state, { streaming: "good", failing: "bad" }[state]),
          hint(
            `${frames_per_second.toFixed(1)} a second, ${count(frames_stored)} stored, ${count(frames_skipped)} skipped`,
          ),
        ),
        state === "failing" && problem(status.last_error),
        isAdmin &&
          div(
            "row",
            button(active ? "Turn off" : "Turn on", () =>
              post(path, { active: !active }).then(draw),
            ),
            button("Remove", remove, "quiet"),
          ),
      ),
    );
  }

  async function draw() {
    /** @type {[Camera[], Status]} */
    const [known, status] = await Promise.all([all("/1/networkCameras"), get("/1/status")]);
    fill(
      grid,
      known.length
        ? known.map(tile)
        : empty("No camera is fetched from", "Cameras that post or use FTP need only a key."),
    );
    fill(ftp, status.ftp && ftpCard(status.ftp));
  }

  const trouble = await keepFresh(2, signal, draw);
  return [trouble, isAdmin && card("New camera", adder(draw)), grid, ftp];
}

/** @param {() => Promise<void>} added */
function adder(added) {
  const inputs = {
    camera_name: h("input", { required: true, placeholder: "Dock door" }),
    url: h("input", { required: true, size: 28, placeholder: "rtsp://10.0.0.5/stream1" }),
    username: h("input", { autocomplete: "off" }),
    password: h("input", { type: "password", autocomplete: "new-password" }),
  };
  async function add() {
    await post(
      "/1/networkCameras",
      Object.fromEntries(Object.entries(inputs).map(([name, it]) => [name, it.value])),
    );
    Object.values(inputs).forEach((it) => (it.value = ""));
    await added();
  }
  return form(
    "Add",
    add,
    field("Name", inputs.camera_name),
    field("RTSP, MJPEG or snapshot address", inputs.url),
    field("User", inputs.username),
    field("Password", inputs.password),
  );
}

/** @param {Ftp} status */
function ftpCard({ files_stored, files_dropped, files_refused, last_dropped, last_error }) {
  return card(
    "FTP",
    `${count(files_stored)} files stored, ${count(files_dropped)} dropped, ${count(files_refused)} refused`,
    last_dropped && hint(`Last dropped: ${last_dropped}`),
    last_error && hint(`Last error: ${last_error}`),
  );
}
