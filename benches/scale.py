"""Queries, ingest, memory and start-up with 100,000 and with 1,000,000 pictures recorded."""

import random
import shutil
from collections.abc import Callable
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
    for _ in range(25):
        daemon.post(f"{ROUTE}?consensus=True", content=tiny.read_bytes())
    while (missing := count - daemon.get("/1/status")["media"]) > 0:
        assert not load(
            daemon.url + ROUTE, [tiny], 4, min(30, missing // 5000 + 1), COPIES="32"
        ).failed


def span(daemon: Daemon) -> list[float]:
    ends = (daemon.get(f"{ROUTE}?limit=1&reverse={it}")["data"][0] for it in (False, True))
    return [it["updated_at"] for it in ends]


def page_ms(daemon: Daemon, query: str, first: float, last: float) -> float:
    moment, probability = random.uniform(first, last - 1), random.uniform(0, 0.9)
    values = dict(time=moment, soon=moment + 1, probability=probability, near=probability + 0.01)
    reply = daemon.http.get(f"{ROUTE}?{query.format(**values)}").raise_for_status()
    return reply.elapsed.total_seconds() * 1e3


def restart(daemon: Daemon) -> float:
    daemon.kill()
    return daemon.start()


def rebuild(daemon: Daemon) -> float:
    daemon.stop()
    shutil.rmtree(daemon.data / "index")
    return daemon.start()


def megabytes_on_disk(folder: Path) -> float:
    return sum(it.stat().st_size for it in folder.rglob("*") if it.is_file()) / 1e6


def compare(stores: list[Daemon], frames: list[Path]) -> None:
    def row(name: str, measure: Callable[[Daemon], float], rounds: int = 1) -> None:
        """The two take turns, because a machine's speed drifts."""
        pairs = [[measure(it) for it in stores] for _ in range(rounds)]
        small, large = map(median, zip(*pairs, strict=True))
        report(name, f"{small:.1f} then {large:.1f}: {large / small:.2f}x")

    def rate(daemon: Daemon) -> float:
        return load(daemon.url + "/1/process/camera", frames, 8, 4).rate

    def pages(name: str, query: str) -> None:
        row(f"ms for a page: {name}", lambda it: page_ms(it, query, *spans[it]), 201)

    spans = {it: span(it) for it in stores}
    for name, query in QUERIES.items():
        pages(name, query)
    row("1080p pictures a second", rate, 3)
    row("peak MB", Daemon.megabytes)
    row("seconds to start after a kill", restart)
    row("1080p pictures a second, just after that start", rate, 5)
    row("peak MB since that start", Daemon.megabytes)
    row("MB of journal", lambda it: megabytes_on_disk(it.data / "journal"))
    row("MB of index", lambda it: megabytes_on_disk(it.data / "index"))
    row("seconds to start with no index", rebuild)
    row("peak MB in that start", Daemon.megabytes)


if __name__ == "__main__":
    random.seed(1)
    with scratch() as folder, Daemon(folder) as small, Daemon(folder) as large:
        fill(large, tiny_picture(folder), 1_000_000)
        fill(small, tiny_picture(folder), 100_000)
        compare([small, large], busy_frames(folder))
