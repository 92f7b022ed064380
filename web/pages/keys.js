// Making and revoking keys, and the address that a camera needs.

import { all, call, post } from "../api.js";
import { button, card, choice, div, empty, field, fill, form, h, hint, table } from "../dom.js";
import { moment } from "../format.js";

/** @typedef {{ name: string, role: string, subject_uid: string | null, created_at: number, key?: string }} Key */

/** @param {Visit} visit */
export async function keys({ isTenant }) {
  /** @type {Application[]} */
  const applications = isTenant ? [] : await all("/1/applications");
  const inputs = applications.flatMap((it) => it.input_subjects);
  const subject = choice([
    ...new Set([...inputs, ...(await all("/1/subjects")).map((it) => it.subject_uid)]),
  ]);
  const name = h("input", { required: true, placeholder: "dock-1" });
  const role = choice([...(isTenant ? [] : ["camera"]), "review", "admin"]);
  const [made, list, target] = [div("stack"), div(""), field("Sends to", subject)];
  const offerSubject = () => (target.hidden = role.value !== "camera");
  role.onchange = offerSubject;
  offerSubject();

  async function draw() {
    /** @type {Key[]} */
    const keys = await all("/1/keys");
    const rows = keys.map((it) => [
      it.name,
      it.role,
      it.subject_uid,
      moment(it.created_at),
      button("Revoke", () => revoke(it.name), "quiet"),
    ]);
    fill(
      list,
      rows.length
        ? table(["Name", "Role", "Sends to", "Made", ""], rows)
        : empty(
            "Only the first admin key exists",
            "Give each camera and each person a key of their own.",
          ),
    );
  }
  /** @param {string} name */
  async function revoke(name) {
    if (!confirm(`Revoke ${name}? Whatever uses it stops working at once.`)) return;
    await call("DELETE", `/1/keys/${name}`);
    await draw();
  }
  async function create() {
    fill(
      made,
      secret(
        await post("/1/keys", {
          name: name.value,
          role: role.value,
          subject_uid: target.hidden ? null : subject.value,
        }),
      ),
    );
    name.value = "";
    await draw();
  }
  await draw();
  return [
    card("New key", form("Create", create, field("Name", name), field("Role", role), target), made),
    card("In use", list),
  ];
}

/** @param {Key} made */
function secret({ key, subject_uid }) {
  const text = subject_uid ? `${location.origin}/1/subjects/${subject_uid}/media?key=${key}` : key;
  const isLoopback = /^(localhost|127\.|\[::1])/.test(location.hostname);
  return [
    hint(
      subject_uid
        ? "Paste this address into the camera. It is shown only now."
        : "This key is shown only now.",
    ),
    h("code", { className: "secret" }, text),
    subject_uid &&
      isLoopback &&
      hint(
        `A camera cannot reach ${location.hostname}: put the gateway's LAN address in its place.`,
      ),
  ];
}
