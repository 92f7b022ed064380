"""How well a run's map keeps neighbours together, against umap-learn on the same vectors."""

import random
import time
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from rig import Daemon, busy_frames, report, scratch
from sklearn.manifold import trustworthiness
from umap import UMAP

CROPS, SIDE = 4000, 200


def fill(daemon: Daemon, frames: list[Path]) -> dict[str, list[float]]:
    """Stores random parts of the frames as pictures. Returns the vector of each."""
    pictures, vectors = [np.asarray(cv2.imread(str(it))) for it in frames], {}
    daemon.post("/1/subjects", json={"name": "part"})
    for _ in range(CROPS):
        x, y = random.randrange(1920 - SIDE), random.randrange(1080 - SIDE)
        crop = cv2.imencode(".jpg", random.choice(pictures)[y : y + SIDE, x : x + SIDE])[
            1
        ].tobytes()
        media = daemon.post("/1/media", content=crop)["media_id"]
        daemon.post(
            f"/1/media/{media}/detections", json={"subject_uid": "part", "probability": 0.5}
        )
        vectors[media] = daemon.post("/1/models/yolox-features/try", content=crop)["embedding"]
    return vectors


def places(daemon: Daemon, **settings: Any) -> dict[str, list[float]]:
    parts = {"field": "subject_uid", "operator": "eq", "value": "part"}
    cluster = daemon.post("/1/clusters", json={"name": "a", "filter": parts, **settings})
    runs = f"/1/clusters/{cluster['cluster_id']}/runs"
    run = f"{runs}/{daemon.post(runs)['run_id']}"
    while not daemon.get(run)["ended_at"]:
        time.sleep(0.5)
    found: dict[str, list[float]] = {}
    address = f"{run}/members?limit=1000"
    while address:
        page = daemon.get(address)
        found |= {it["media_id"]: [it["x"], it["y"]] for it in page["data"]}
        address = page["paging"].get("next")
    return found


if __name__ == "__main__":
    random.seed(1)
    with scratch() as folder, Daemon(folder) as daemon:
        by_media = fill(daemon, busy_frames(folder))
        ours = {
            "pca": places(daemon),
            "umap": places(daemon, dimension_reduction="umap"),
            "umap from a quarter": places(daemon, dimension_reduction="umap", sample_size=1000),
        }
    vectors = np.array(list(by_media.values()))
    maps = {name: np.array([found[it] for it in by_media]) for name, found in ours.items()}
    maps["umap-learn"] = UMAP(random_state=1).fit_transform(vectors)
    maps["umap-learn from a quarter"] = UMAP(random_state=1).fit(vectors[::4]).transform(vectors)
    for name, points in maps.items():
        trust = trustworthiness(vectors, points, n_neighbors=15)
        report(f"Trustworthiness: {name}", f"{trust:.3f}")
