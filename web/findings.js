// What is known of one piece of media.

import { all, get } from "./api.js";

/** @param {string} id */
export async function load(id) {
  /** @type {[Media, Association[]]} */
  const [media, associations] = await Promise.all([
    get(`/1/media/${id}`),
    all(`/1/media/${id}/subjects`),
  ]);
  /** @type {Finding[]} */
  const detections = media.video ? (await get(`/1/media/${id}/detections`)).detections : [];
  /** @type {Finding[]} */
  const findings = associations.map(({ subject, focus }) => ({ ...subject, focus }));

  /** In a clip's frame, a person's word comes before the model's. @param {number | undefined} frame */
  function at(frame) {
    if (frame === undefined) return findings;
    const here = [...detections, ...findings].filter((it) => it.focus?.frame === frame);
    return [
      ...new Map(here.map((it) => [JSON.stringify([it.subject_uid, it.focus?.box]), it])).values(),
    ];
  }
  const frames = [...new Set([...detections, ...findings].flatMap((it) => it.focus?.frame ?? []))];
  return { media, findings, frames, at };
}
