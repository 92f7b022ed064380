"""Queries, ingest, memory and start-up with 100,000 and with 1,000,000 pictures recorded."""

import random
from pathlib import Path
from statistics import median

from rig import Daemon, busy_frames, load, report, scratch, tiny_picture

ROUTE = "/1/subjects/cat/media"
QUERIES = {
    "newest": "reverse=true",
    "from a time": "start={time}",
    "from a probability": "sort=probability&probability_lower={probability}",
    "a rare consensus": "consensus=True",
    "a narrow probability, by time": "probability_lower={probability}&probability_upper={near}",
    "a short time, by probability": "sort=probability&start={time}&end={soon}",
}


def fill(daemon: Daemon, tiny: Path, count: int) -> None:
    """Each picture gets a capture, a detection and an association."""
    while (missing := count - daemon.get("/1/status")["media"]) > 0:
        assert not load(
            daemon.url + ROUTE, [tiny], 4, min(30, missing // 5000 + 1), COPIES="32"
        ).failed


def page_ms(daemon: Daemon, query: str) -> float:
    ends = (daemon.get(f"{ROUTE}?limit=1&reverse={it}")["data"][0] for it in (False, True))
    (first, last), times = (it["updated_at"] for it in ends), []
    for _ in range(41):
        moment, probability = random.uniform(first, last - 1), random.uniform(0, 0.9)
        values = dict(
            time=moment, soon=moment + 1, probability=probability, near=probability + 0.01
        )
        times.append(
            daemon.http.get(f"{ROUTE}?{query.format(**values)}").raise_for_status().elapsed
        )
    return median(it.total_seconds() for it in times) * 1e3


def measure(daemon: Daemon, frames: list[Path]) -> dict[str, float]:
    figures = {f"ms for a page: {name}": page_ms(daemon, it) for name, it in QUERIES.items()}
    figures["1080p pictures a second"] = load(daemon.url + "/1/process/camera", frames, 8, 8).rate
    figures["peak MB"] = daemon.megabytes()
    daemon.kill()
    figures["seconds to start after a kill"] = daemon.start()
    figures["peak MB in that start"] = daemon.megabytes()
    load(daemon.url + "/1/process/camera", frames, 8, 8)
    figures["MB under load after that start"] = daemon.megabytes("VmRSS")
    for part in ("journal", "index"):
        files = (it for it in (daemon.data / part).rglob("*") if it.is_file())
        figures[f"MB of {part}"] = sum(it.stat().st_size for it in files) / 1e6
    return figures


if __name__ == "__main__":
    random.seed(1)
    with scratch() as folder, Daemon(folder) as daemon:
        frames, tiny, sizes = busy_frames(folder), tiny_picture(folder), []
        for _ in range(25):
            daemon.post(f"{ROUTE}?consensus=True", content=tiny.read_bytes())
        for count in (100_000, 1_000_000):
            fill(daemon, tiny, count)
            sizes.append(measure(daemon, frames))
        for name, small in sizes[0].items():
            report(name, f"{small:.1f} then {sizes[1][name]:.1f}: {sizes[1][name] / small:.2f}x")
