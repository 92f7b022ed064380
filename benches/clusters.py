"""Clustering 100,000 vectors: time, memory, and what it does to a waiting call."""

import random
import time
from pathlib import Path
from statistics import median
from typing import Any

import cv2
from rig import Daemon, busy_frames, load, report, scratch

PICTURES, BOXES = 10_000, 10
SETTINGS: dict[str, dict[str, Any]] = {
    "agglomerative": {},
    "kmeans": {"algorithm": "kmeans", "n_clusters": 50},
    "dbscan": {"algorithm": "dbscan"},
    "hdbscan": {"algorithm": "hdbscan"},
    "gaussian_mixture": {"algorithm": "gaussian_mixture", "n_clusters": 50},
    "spectral": {"algorithm": "spectral", "n_clusters": 50},
    "mean_shift": {"algorithm": "mean_shift"},
    "optics": {"algorithm": "optics"},
    "umap": {"dimension_reduction": "umap", "hierarchical": True},
}


def fill(daemon: Daemon, frames: list[Path]) -> None:
    """Each box is a random part of a small photo, and an association of its own."""
    small = [cv2.imencode(".jpg", cv2.imread(str(it))[::4, ::4])[1].tobytes() for it in frames]  # type: ignore[index]
    daemon.post("/1/subjects", json={"name": "part"})
    for _ in range(PICTURES):
        media = daemon.post("/1/media", content=random.choice(small))["media_id"]
        corners = random.sample(range(380 * 170), BOXES)
        boxes = [
            dict(x0=it % 380, y0=it // 380, x1=it % 380 + 100, y1=it // 380 + 100) for it in corners
        ]
        found = [{"subject_uid": "part", "probability": 0.5, "focus": {"box": it}} for it in boxes]
        daemon.post(f"/1/media/{media}/detections", json={"detections": found})


def start(daemon: Daemon, algorithm: str) -> str:
    parts = {"field": "subject_uid", "operator": "eq", "value": "part"}
    definition = {"name": "a", "filter": parts, **SETTINGS[algorithm]}
    runs = f"/1/clusters/{daemon.post('/1/clusters', json=definition)['cluster_id']}/runs"
    daemon.post(runs)
    return runs


def ended(daemon: Daemon, runs: str) -> Any:
    (run,) = daemon.get(runs)["data"]
    assert not run["ended_at"] or run["total"] == PICTURES * BOXES, run
    return run["ended_at"] and run


def run_alone(daemon: Daemon, algorithm: str, name: str) -> None:
    Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")
    before, runs = daemon.megabytes(), start(daemon, algorithm)
    while not (run := ended(daemon, runs)):
        time.sleep(0.5)
    seconds, more = run["ended_at"] - run["created_at"], daemon.megabytes() - before
    report(f"{name}: seconds, extra MB, groups", f"{seconds:.0f}, {more:.0f}, {run['group_count']}")


def run_beside_calls(daemon: Daemon, algorithm: str, frames: list[Path]) -> None:
    def latency() -> float:
        return load(daemon.url + "/1/process/camera", frames, 1, 2).median_ms

    usual, runs, during = [latency() for _ in range(2)], start(daemon, algorithm), []
    while not (run := ended(daemon, runs)):
        during.append(latency())
    normal = median([*usual, latency(), latency()])
    seconds = run["ended_at"] - run["created_at"]
    report(
        f"{algorithm} beside calls: seconds, latency (worst 2 s)",
        f"{seconds:.0f}, {median(during) / normal:.2f}x ({max(during) / normal:.2f}x)",
    )


if __name__ == "__main__":
    random.seed(1)
    with scratch() as folder, Daemon(folder) as daemon:
        frames = busy_frames(folder)
        fill(daemon, frames)
        run_alone(daemon, "kmeans", "the first run, which embeds")
        for algorithm in SETTINGS:
            daemon.stop()
            daemon.start()
            run_alone(daemon, algorithm, algorithm)
        for algorithm in ("agglomerative", "hdbscan"):
            run_beside_calls(daemon, algorithm, frames)
        media = daemon.get("/1/subjects/part/media?limit=1")["data"][0]["media"]["media_id"]
        while not daemon.get(f"/1/media/{media}/similar")["complete"]:
            pass
        replies = [daemon.http.get(f"/1/media/{media}/similar") for _ in range(9)]
        report(
            "ms to find the nearest",
            f"{median(it.elapsed.total_seconds() for it in replies) * 1e3:.0f}",
        )
