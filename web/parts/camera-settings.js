// A source's settings: all of a network camera's, and the few of one that posts.

import { go, path, to } from "../core/address.js";
import { get, post, remove } from "../core/api.js";
import { applicationName, catalog, subjectName } from "../core/catalog.js";
import {
  button,
  changes,
  Chips,
  choice,
  confirmSaved,
  dangerButton,
  field,
  form,
  numberInput,
  textInput,
  toast,
} from "../core/controls.js";
import { div, facts, folded, h, hint, problem } from "../core/dom.js";
import { count } from "../core/format.js";

const FINGERPRINT = /\b(?:[0-9a-f]{2}:?){31}[0-9a-f]{2}\b/i;

/** The field for the applications that get a source's pictures. @param {string[]} chosen */
export function applicationsField(chosen) {
  const chips = new Chips(chosen, applicationName);
  /** @type {[string, string][]} */
  const options = catalog.applications.map(({ application_id: id }) => [id, applicationName(id)]);
  const help = "Each runs a model on this camera's pictures.";
  return { chips, element: chips.chosenFrom("Applications", options, help) };
}

/** The fields that say where a camera is. @param {Partial<Camera>} camera */
export function addressFields(camera) {
  const name = textInput(camera.camera_name, { required: true, placeholder: "Dock door" });
  const url = textInput(camera.url, { required: true, placeholder: "rtsp://10.0.0.5/stream1" });
  const user = textInput(camera.username);
  const password = textInput("", {
    type: "password",
    autocomplete: "new-password",
    placeholder: camera.has_password ? "Unchanged" : "",
  });
  const element = div(
    "fields",
    field("Name", name),
    field("Address", url, "RTSP, MJPEG or a snapshot's."),
    field("User", user, camera.username ? "Emptying it removes the password too." : undefined),
    field("Password", password),
  );
  const values = () => ({
    camera_name: name.value.trim(),
    url: url.value.trim(),
    // A login in the address must not be undone by these two.
    ...(user.value !== (camera.username ?? "") && { username: user.value || null }),
    ...(camera.username && !user.value && { password: null }),
    ...(password.value && { password: password.value }),
  });
  return { element, values };
}

/** @param {Camera} camera @param {boolean} isAdmin */
export function cameraFigures({ network_camera_id: id, status }, isAdmin) {
  const isFailing = status.state === "failing";
  const offered = isFailing ? FINGERPRINT.exec(status.last_error ?? "")?.[0] : undefined;
  async function trust() {
    confirmSaved(await post(path`/1/networkCameras/${id}`, { certificate_sha256: offered }));
    go(to("camera", id));
  }
  const figures = [
    status.image_width && `${status.image_width} × ${status.image_height}`,
    status.state === "streaming" && `${status.frames_per_second.toFixed(1)} frames a second`,
    status.frames_analysed > 0 &&
      `${count(status.frames_analysed)} analysed, ${count(status.frames_stored)} stored and ${count(status.frames_skipped)} skipped since it was started`,
  ].filter(Boolean);
  return [
    figures.length > 0 && hint(figures.join(" · ")),
    isFailing && problem(status.last_error),
    isAdmin && offered && h("p", {}, button("Trust this certificate", trust)),
  ];
}

/** @param {Camera} camera */
export function cameraSettings(camera) {
  const id = camera.network_camera_id;
  const [address, applications] = [addressFields(camera), applicationsField(camera.applications)];
  const rate = numberInput(camera.frames_per_second, { step: "any", max: "120", required: true });
  const keep = choice(
    [
      ["detections", "Pictures in which something is found"],
      ["occurrences", "Only pictures of occurrences"],
      ["all", "All pictures that differ"],
    ],
    camera.keep,
  );
  const transport = choice(
    [
      ["tcp", "TCP"],
      ["udp", "UDP"],
    ],
    camera.transport,
  );
  const change = numberInput(camera.change_threshold, { max: "255", required: true });
  const rest = numberInput(camera.rest_after_seconds, { step: "any", required: true });
  const restHelp =
    "While nothing changes, a stream then costs far less, and its rules answer a key frame later. 0 is never.";
  const certificate = textInput(camera.certificate_sha256);

  /** @param {object} body */
  async function update(body) {
    confirmSaved(await post(path`/1/networkCameras/${id}`, body));
    go(to("camera", id));
  }
  const edited = () => ({
    ...address.values(),
    applications: applications.chips.values,
    frames_per_second: rate.valueAsNumber,
    keep: keep.value,
    rest_after_seconds: rest.valueAsNumber,
    transport: transport.value,
    change_threshold: change.valueAsNumber,
    certificate_sha256: certificate.value.trim() || null,
  });
  async function removeCamera() {
    await remove(path`/1/networkCameras/${id}`);
    await removeRulesOf(camera.subject_uid, id);
    go(to("cameras"));
  }
  // What has been typed into the form stays there, unsaved.
  const pauser = button(camera.active ? "Pause" : "Resume", async () => {
    await post(path`/1/networkCameras/${id}`, { active: !camera.active });
    camera.active = !camera.active;
    toast(camera.active ? "Resumed" : "Paused");
    pauser.textContent = camera.active ? "Pause" : "Resume";
  });
  const fields = [
    address.element,
    div(
      "fields",
      field("Frames a second", rate),
      field("Rest after this many still seconds", rest, restHelp),
      field("Store", keep),
      applications.element,
    ),
    folded(
      "More settings",
      div(
        "fields",
        field("RTSP transport", transport),
        field("Least change", change, "A frame that differs by less, of 255, is not stored again."),
        field("Trusted certificate", certificate, "The SHA-256 of a self-signed one."),
      ),
    ),
  ];
  return form("Save", () => update(changes(camera, edited())), fields, [
    pauser,
    dangerButton(
      "Remove camera",
      removalQuestion(camera.camera_name, camera.subject_uid, id),
      removeCamera,
    ),
  ]);
}

/** @param {string} input @param {string} sourceId */
const isShared = (input, sourceId) =>
  catalog.sources.some((it) => it.subject_uid === input && it.source_id !== sourceId);

/**
 * The rules that only this source gives pictures to.
 * @param {string} input
 * @param {string} sourceId
 */
const ownRules = (input, sourceId) =>
  isShared(input, sourceId) ? [] : catalog.rules.filter((rule) => rule.input_subject === input);

/** Its pictures keep its name. With none, nothing is left of it. @param {string} input */
async function release(input) {
  await feedOnly(input, []);
  const { data } = await get(path`/1/subjects/${input}/media?limit=1`);
  if (!data.length) await remove(path`/1/subjects/${input}`);
}

/** @param {string} name @param {string} input @param {string} sourceId */
function removalQuestion(name, input, sourceId) {
  const rules = ownRules(input, sourceId).length ? " and its rules" : "";
  return `Remove ${name}${rules}? Its pictures and totals stay.`;
}

/** @param {string} input @param {string} sourceId */
async function removeRulesOf(input, sourceId) {
  for (const { rule_id } of ownRules(input, sourceId)) await remove(path`/1/rules/${rule_id}`);
}

/**
 * Makes `input` an input of the `wanted` applications, and of no others.
 * @param {string} input
 * @param {string[]} wanted
 */
export async function feedOnly(input, wanted) {
  for (const { application_id: id, input_subjects } of catalog.applications) {
    if (wanted.includes(id) === input_subjects.includes(input)) continue;
    const others = input_subjects.filter((uid) => uid !== input);
    const body = wanted.includes(id) ? { add_input_subjects: [input] } : { input_subjects: others };
    await post(path`/1/applications/${id}`, body);
  }
}

/** @param {Source} source @param {boolean} isAdmin */
export function postingSettings(
  { source_id: id, name, subject_uid: input, sender, applications },
  isAdmin,
) {
  const about = facts({ "Posts to": subjectName(input), "With the key": sender ?? "None" });
  if (!isAdmin) return about;
  const { chips, element } = applicationsField(applications);
  async function save() {
    await feedOnly(input, chips.values);
    confirmSaved({});
    go(to("camera", id));
  }
  // Cameras that share a key would all stop.
  const hasOwnKey =
    sender &&
    sender !== "admin" &&
    catalog.sources.filter((it) => it.sender === sender).length === 1;
  async function revoke() {
    await remove(path`/1/keys/${sender ?? ""}`);
    await removeRulesOf(input, id);
    if (!isShared(input, id) && input !== "camera") await release(input);
    go(to("cameras"));
  }
  const question = `${removalQuestion(name, input, id)} The key ${sender} stops working.`;
  return [
    about,
    form(
      "Save",
      save,
      div("fields", element),
      hasOwnKey && dangerButton("Remove camera", question, revoke),
    ),
  ];
}
