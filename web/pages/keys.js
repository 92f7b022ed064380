// Making and revoking keys.

import { path } from "../core/address.js";
import { all, post, remove } from "../core/api.js";
import { inputName, inputOptions } from "../core/catalog.js";
import { choice, dangerButton, field, named, rowForm, textInput } from "../core/controls.js";
import { card, div, empty, fill, hint, keepingFocus, table } from "../core/dom.js";
import { moment } from "../core/format.js";
import { newSecret } from "../parts/secret.js";

const ROLES = { camera: "Camera", view: "View", review: "Review", admin: "Admin" };
const ABOUT_ROLES =
  "A camera key sends pictures. A view key only looks, as a screen at the line should. A review key also corrects. An admin key changes everything.";

/** @param {Visit} visit @returns {Promise<Page>} */
export async function keys({ isTenant }) {
  const name = textInput("", { required: true, placeholder: "Dock door" });
  const role = choice(Object.entries(ROLES).filter(([role]) => !isTenant || role !== "camera"));
  const subject = choice([...inputOptions(), ["", "Whichever it names"]]);
  const [made, list, target] = [div("stack"), div(""), field("Sends to", subject)];
  role.onchange = () => (target.hidden = role.value !== "camera");
  target.hidden = isTenant;
  let shownKey = "";

  /** @param {Key} key */
  function row({ name: id, label, role, subject_uid, created_at }) {
    const name = label ?? id;
    const question = `Revoke ${name}? Whatever uses it stops working at once.`;
    const revoke = dangerButton("Revoke", question, async () => {
      await remove(path`/1/keys/${id}`);
      if (id === shownKey) fill(made);
      await draw();
    });
    return [
      name,
      ROLES[/** @type {keyof typeof ROLES} */ (role)],
      subject_uid && inputName(subject_uid),
      moment(created_at),
      named(`Revoke ${name}`, revoke),
    ];
  }
  async function draw() {
    const rows = (await all("/1/keys")).map(row);
    const content = rows.length
      ? table(["Name", "Role", "Sends to", "Made", ""], rows)
      : empty(
          "Only the first admin key exists",
          "Give each camera and each person a key of their own.",
        );
    keepingFocus(list, () => fill(list, content));
  }
  async function create() {
    const subject_uid = (!target.hidden && subject.value) || null;
    /** @type {Key} */
    const key = await post("/1/keys", { name: name.value.trim(), role: role.value, subject_uid });
    shownKey = key.name;
    fill(made, newSecret(key));
    name.value = "";
    await draw();
  }
  await draw();
  const maker = rowForm("Create", create, [field("Name", name), field("Role", role), target]);
  return {
    title: "Keys",
    content: [card("New key", hint(ABOUT_ROLES), maker, made), card("In use", list)],
  };
}
