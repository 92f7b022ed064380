"""What is written to the disk for each picture, besides the picture's own bytes."""

import itertools
import time
from pathlib import Path

from rig import ASSETS, TEST_DATA, Daemon, load, report, scratch, tiny_picture

ROUTE = "/1/process/camera"
PHOTOS = sorted((TEST_DATA / "coco/images" if TEST_DATA else ASSETS / "samples").iterdir())
# The index is written at least once a minute, so whole minutes get their fair share of that.
SECONDS_AT_LEISURE = 120


def post_at_leisure(daemon: Daemon) -> None:
    """One picture a second, so that no two share a sync."""
    began = time.monotonic()
    for number, photo in enumerate(itertools.islice(itertools.cycle(PHOTOS), SECONDS_AT_LEISURE)):
        time.sleep(max(began + number - time.monotonic(), 0))
        # camgate stores the same bytes only once.
        daemon.post(ROUTE, content=photo.read_bytes() + str(time.time_ns()).encode())


def measure(daemon: Daemon, name: str, is_busy: bool) -> None:
    before, written = daemon.get("/1/status"), daemon.proc("io", "write_bytes")
    if is_busy:
        load(daemon.url + ROUTE, PHOTOS, 8, 30)
    else:
        post_at_leisure(daemon)
    after, written = daemon.get("/1/status"), daemon.proc("io", "write_bytes") - written
    extra = written - (after["media_bytes"] - before["media_bytes"])
    report(
        f"kB for each picture: {name}", f"{extra / (after['media'] - before['media']) / 1e3:.0f}"
    )


def fill(daemon: Daemon, tiny: Path, count: int) -> None:
    while daemon.get("/1/status")["media"] < count:
        load(daemon.url + "/1/subjects/cat/media", [tiny], 4, 5, COPIES="32")


if __name__ == "__main__":
    with scratch() as folder, Daemon(folder) as daemon:
        measure(daemon, "one a second, in a new store", is_busy=False)
        measure(daemon, "8 connections", is_busy=True)
        fill(daemon, tiny_picture(folder), 100_000)
        measure(daemon, "8 connections, after 100,000 pictures", is_busy=True)
        measure(daemon, "one a second, after 100,000 pictures", is_busy=False)
