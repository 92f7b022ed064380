"""How many 720p H.264 streams can be analysed at five frames a second, at rest and under overload.

Name `capacity`, `rest`, `missed`, `watching` or `overload` in PARTS to run only those.
"""

import itertools
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from rig import ASSETS, HERE, TEST_DATA, Daemon, Server, free_port, report, scratch, wait_until

RATE, SECONDS = 5, 20
PARTS = os.environ.get("PARTS", "capacity rest missed watching overload").split()
# Each sample clip's seconds, what counts, and a line. From above, a car is taken for many things.
SAMPLES = {
    "one-by-one-person": (139, ["person"], [[0.75, 0], [0.75, 1]]),
    "bottle": (40, ["bottle"], [[0.5, 0], [0.5, 1]]),
    "car": (30, [], [[0, 0.5], [1, 0.5]]),
}


def footage(folder: Path, is_still: bool = False) -> Path:
    """As a camera sends it: 25 frames and 2 Mbit a second, and a key frame every two seconds."""
    source = ["-loop", "1", "-i", str(ASSETS / "samples/astronaut.png")]
    if TEST_DATA and not is_still:
        source = ["-ss", "20", "-i", str(TEST_DATA / "video/one-by-one-person-detection.mp4")]
    coding = "-t 90 -vf fps=25,scale=1280:720,noise=alls=4:allf=t -pix_fmt yuv420p -c:v libx264"
    coding += " -preset veryfast -profile:v main -bf 0 -g 50 -sc_threshold 0 -b:v 2M -an"
    clip = folder / ("still.mp4" if is_still else "busy.mp4")
    subprocess.run(["ffmpeg", "-v", "error", *source, *coding.split(), clip], check=True)
    return clip


def rtsp_server(clip: Path, codec: str = "h264") -> Server:
    port, script = free_port(), HERE.parent / "tests/python/rtsp_camera.py"
    return Server(["/usr/bin/python3", "-B", str(script), str(port), str(clip), codec], port)


@dataclass
class Measured:
    frames_per_second: float
    cores: float
    megabytes: float


def watch_all(daemon: Daemon, until: float) -> None:
    """As the console's wall does."""
    ids, after = ",".join(daemon.get("/1/status")["cameras"]), 0
    while (asked_at := time.monotonic()) < until:
        after = daemon.get(f"/1/sources/live?source_ids={ids}&after={after}")["after"]
        time.sleep(max(asked_at + 0.15 - time.monotonic(), 0))


def measure(
    folder: Path,
    port: int,
    count: int,
    settling: int = 0,
    is_watched: bool = False,
    **fields: float,
) -> Measured:
    with Daemon(folder) as daemon:

        def frames(name: str) -> list[int]:
            return [it[f"frames_{name}"] for it in daemon.get("/1/status")["cameras"].values()]

        for _ in range(count):
            camera = {"camera_name": "a", "url": f"rtsp://127.0.0.1:{port}/live", **fields}
            daemon.post("/1/networkCameras", json=camera)
            time.sleep(0.13)
        wait_until(lambda: min(frames("analysed")) > 2, 0.2)
        time.sleep(settling)
        began, cpu = time.monotonic(), daemon.cpu_seconds()
        analysed_before, stored_before = frames("analysed"), sum(frames("stored"))
        if is_watched:
            watch_all(daemon, began + SECONDS)
        else:
            time.sleep(SECONDS)
        seconds, cpu = time.monotonic() - began, daemon.cpu_seconds() - cpu
        analysed = [b - a for a, b in zip(analysed_before, frames("analysed"), strict=True)]
        stored = (sum(frames("stored")) - stored_before) / sum(analysed)
        measured = Measured(sum(analysed) / seconds, cpu / seconds, daemon.megabytes("VmRSS"))
        rates = f"{measured.frames_per_second / count:.2f}, {min(analysed) / seconds:.2f}"
        report(
            f"{count} streams: mean and least rate, stored, cores, MB",
            f"{rates}, {stored:.0%}, {measured.cores:.2f}, {measured.megabytes:.0f}",
        )
        return measured


def capacity(folder: Path, port: int) -> tuple[int, float]:
    """The most streams that get nine tenths of their frames, and the best rate in all."""
    fitting, peak = 0, 0.0
    expected = 4 * len(os.sched_getaffinity(0)) / measure(folder, port, 4).cores
    for count in itertools.count(max(int(0.8 * expected), 1)):
        rate = measure(folder, port, count).frames_per_second
        peak = max(peak, rate)
        if rate < 0.9 * RATE * count:
            break
        fitting = count
    report("Streams that fit, and the peak of frames a second", f"{fitting}, {peak:.0f}")
    return fitting, peak


def rest(folder: Path) -> None:
    with rtsp_server(footage(folder, is_still=True)) as server:
        awake = measure(folder, server.port, 8)
        resting = measure(folder, server.port, 8, settling=6, rest_after_seconds=1)
        report("Processor time at rest, against awake", f"{resting.cores / awake.cores:.3f}")
        measure(folder, server.port, 60, settling=10, rest_after_seconds=1)


def missed(folder: Path, videos: Path, sample: str) -> None:
    """Two cameras play a clip at once, with the same rules. One rests after a second."""
    length, subjects, ends = SAMPLES[sample]
    coding = "-pix_fmt yuv420p -preset veryfast -bf 0 -sc_threshold 0 -an"
    coding += " -force_key_frames expr:gte(t,n_forced*2)"
    source, clip = videos / f"{sample}-detection.mp4", folder / f"{sample}.mp4"
    subprocess.run(["ffmpeg", "-v", "error", "-i", source, *coding.split(), clip], check=True)
    with rtsp_server(clip) as server, Daemon(folder) as daemon:
        for name, seconds in (("awake", 0), ("resting", 1)):
            url = f"rtsp://127.0.0.1:{server.port}/live"
            camera = {"camera_name": name, "url": url, "rest_after_seconds": seconds}
            daemon.post("/1/networkCameras", json=camera)
            things = {"input_subject": name, "subjects": subjects}
            line = {"rule_id": f"{name}_line", "type": "line", "line": ends}
            daemon.post("/1/rules", json={**things, **line})
            daemon.post("/1/rules", json={**things, "rule_id": f"{name}_zone", "type": "zone"})
        time.sleep(length)
        for name, status in daemon.get("/1/status")["cameras"].items():
            found = daemon.get(f"/1/occurrences?input_subject={name}&limit=100")["data"]
            kinds = [it["type"] for it in found]
            stored = [daemon.get(f"/1/media/{it['media_id']}")["created_at"] for it in found]
            delays = [at - it["started_at"] for at, it in zip(stored, found, strict=True)]
            report(
                f"{sample}, {name}: frames, crossings, stays, most seconds late",
                f"{status['frames_analysed']}, {kinds.count('line')}, {kinds.count('zone')}, "
                f"{max(delays, default=0):.1f}",
            )


if __name__ == "__main__":
    with scratch() as folder:
        if "rest" in PARTS:
            rest(folder)
        if "missed" in PARTS and TEST_DATA:
            for sample in SAMPLES:
                missed(folder, TEST_DATA / "video", sample)
        with rtsp_server(footage(folder)) as server:
            if "watching" in PARTS:
                alone, watched = (
                    measure(folder, server.port, 4, is_watched=it) for it in (False, True)
                )
                report("Processor time while a wall is open", f"{watched.cores / alone.cores:.2f}")
            if "capacity" in PARTS or "overload" in PARTS:
                fitting, peak = capacity(folder, server.port)
            if "overload" in PARTS:
                rate = measure(folder, server.port, 4 * fitting, settling=20).frames_per_second
                # The machine's speed may have drifted meanwhile.
                peak = max(peak, measure(folder, server.port, fitting + 1).frames_per_second)
                report("Four times as many, against the peak", f"{rate / peak:.0%}")
