// Grouping what looks alike, and naming, merging or dismissing the groups.

import { all, get, post } from "../api.js";
import {
  attempt,
  badge,
  button,
  card,
  choice,
  div,
  empty,
  field,
  fill,
  form,
  h,
  hint,
  keepFresh,
  problem,
  toast,
} from "../dom.js";
import { count, moment } from "../format.js";
import { map, tintAs } from "../map.js";
import { load } from "../picture.js";

const MOST_DOTS = 2000;

/** @param {Run} run */
const pathOf = (run) => `/1/clusters/${run.cluster_id}/runs/${run.run_id}`;

/** @param {Visit} visit */
export async function teach({ args: [asked], signal, isAdmin }) {
  /** @type {{ cluster_id: string, name: string }[]} */
  const clusters = await all("/1/clusters");
  const chosen = clusters.find((it) => it.cluster_id === asked) ?? clusters.at(0);
  const finder = isAdmin && card("Find what looks alike", await newCluster(clusters));
  if (!chosen)
    return [
      finder,
      empty(
        "Nothing has been grouped yet",
        "Name a group, and the gateway recognises it from then on.",
      ),
    ];

  const cluster = choice(clusters.map((it) => [it.cluster_id, it.name]));
  cluster.value = chosen.cluster_id;
  cluster.onchange = () => (location.hash = `#teach/${cluster.value}`);
  const [runs, state, results] = [
    `/1/clusters/${chosen.cluster_id}/runs`,
    div("stack"),
    div("stack"),
  ];
  let shown = "";
  async function refresh() {
    /** @type {Run[]} */
    const history = await all(runs);
    const [latest, done] = [history.at(0), history.find((it) => it.status === "COMPLETED")];
    fill(
      state,
      latest &&
        !latest.ended_at &&
        h("progress", { value: latest.progress, ariaLabel: "Grouping" }),
      latest?.error && problem(latest.error),
    );
    if (done && done.run_id !== shown) {
      await show(results, await get(pathOf(done)), isAdmin);
      shown = done.run_id;
    }
  }
  const again = isAdmin && button("Run again", () => post(runs).then(refresh));
  return [
    await keepFresh(1, signal, refresh),
    finder,
    div("row", field("Cluster", cluster), again),
    state,
    results,
  ];
}

/** @param {{ cluster_id: string, name: string }[]} clusters */
async function newCluster(clusters) {
  /** @type {Subject[]} */
  const subjects = await all("/1/subjects");
  const subject = choice([
    ["", "All that was found"],
    ...subjects.map((it) => /** @type {[string, string]} */ ([it.subject_uid, it.name])),
  ]);
  const surest = h("input", { type: "number", min: "1", max: "100", value: "100", required: true });
  async function start() {
    const name =
      subject.selectedOptions[0].text +
      (surest.valueAsNumber < 100 ? ` up to ${surest.value}%` : "");
    const filter = subject.value
      ? { field: "subject_uid", operator: "eq", value: subject.value }
      : null;
    const { cluster_id } =
      clusters.find((it) => it.name === name) ??
      (await post("/1/clusters", {
        name,
        filter,
        uncertainty_threshold: 1 - surest.valueAsNumber / 100,
      }));
    await post(`/1/clusters/${cluster_id}/runs`);
    history.replaceState(null, "", `#teach/${cluster_id}`);
    dispatchEvent(new Event("hashchange"));
  }
  return form("Find groups", start, field("Among", subject), field("At most % sure", surest));
}

/** @param {HTMLElement} place @param {Run} run @param {boolean} isAdmin */
async function show(place, run, isAdmin) {
  const step = Math.ceil(run.total / MOST_DOTS) || 1;
  /** @type {[List<Member>, Subject[]]} */
  const [members, subjects] = await Promise.all([
    get(`${pathOf(run)}/members?step=${step}&limit=${MOST_DOTS}`),
    all("/1/subjects"),
  ]);
  const named = (/** @type {Group} */ group) =>
    subjects.find((it) => it.subject_uid === group.subject_uid && !it.unknown);
  const title = (/** @type {Group} */ group) => named(group)?.name ?? `Group ${group.group}`;
  /** The first of the groups that were merged with this one. @param {number} number */
  function leaderOf(number) {
    const own = run.groups[number];
    return (
      (own.subject_uid &&
        !named(own) &&
        run.groups.find((it) => it.subject_uid === own.subject_uid)) ||
      own
    );
  }
  const leaders = run.groups.filter((it) => leaderOf(it.group) === it);

  /** @param {Group} group */
  function decisions(group) {
    const decide = async (/** @type {object} */ decision) =>
      show(place, await post(`${pathOf(run)}/groups/${group.group}`, decision), isAdmin);
    const name = h("input", { required: true });
    const others = leaders.filter((it) => it !== group && !it.dismissed);
    const target = choice([
      ["", ""],
      ...others.map((it) => /** @type {[string, string]} */ ([String(it.group), title(it)])),
    ]);
    target.onchange = () => attempt(() => decide({ merge_into: target.value }));
    const controls = form(
      "Teach",
      () => decide({ name: name.value }).then(() => toast("These pictures are now its examples")),
      field("Name", name),
    );
    controls.append(
      field("Merge into", target),
      button("Dismiss", () => decide({ dismiss: true }), "quiet"),
    );
    return controls;
  }

  /** @param {Group} group */
  function groupCard(group) {
    const parts = run.groups.filter((it) => leaderOf(it.group) === group);
    const size = parts.reduce((sum, it) => sum + it.size, 0);
    const element = card(
      title(group),
      div(
        "badges",
        badge(
          `${count(size)} found as ${[...new Set(parts.flatMap((it) => it.found_as))].join(", ")}`,
        ),
        named(group) && badge("named", "good"),
        group.dismissed && badge("dismissed"),
      ),
      div("thumbnails", parts.flatMap((it) => it.typical).map(thumbnail)),
      isAdmin && decisions(group),
    );
    element.classList.add("group");
    return group.dismissed ? element : tintAs(element, group.group);
  }

  const cards = new Map(leaders.map((it) => [it.group, groupCard(it)]));
  const summary = hint(
    `${count(run.total)} boxes and pictures at ${moment(run.created_at)}; ${count(run.noise)} are in no group.`,
  );
  fill(
    place,
    leaders.length
      ? [
          card(
            "Map",
            summary,
            map(members.data, leaders, leaderOf, (it) => cards.get(it)?.scrollIntoView()),
          ),
          [...cards.values()],
        ]
      : [summary, empty("No group was found", "A group takes five that look alike.")],
  );
}

/** Fetched once it comes into view, since each costs the gateway a picture to decode. @param {Crop} crop */
function thumbnail({ media_id, focus }) {
  const image = h("img", { alt: "A member" });
  const path = `/1/media/${media_id}/thumbnail?focus=${focus ? encodeURIComponent(JSON.stringify(focus)) : ""}`;
  const watcher = new IntersectionObserver(
    (entries) => {
      if (!entries.some((it) => it.isIntersecting)) return;
      watcher.disconnect();
      load(image, path).catch(() => image.replaceWith(hint("Gone")));
    },
    { rootMargin: "400px" },
  );
  watcher.observe(image);
  return h("a", { href: `#media/${media_id}` }, image);
}
