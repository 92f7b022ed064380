"""How many 720p H.264 streams can be analysed at five frames a second, at rest and under overload.

Name `capacity`, `rest` or `overload` in PARTS to run only those.
"""

import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from rig import ASSETS, HERE, TEST_DATA, Daemon, Server, free_port, report, scratch, wait_until

RATE, SECONDS = 5, 20
PARTS = os.environ.get("PARTS", "capacity rest overload").split()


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


def rtsp_server(clip: Path) -> Server:
    port, script = free_port(), HERE.parent / "tests/python/rtsp_camera.py"
    return Server(["/usr/bin/python3", "-B", str(script), str(port), str(clip), "h264"], port)


@dataclass
class Measured:
    frames_per_second: float
    cores: float
    megabytes: float


def measure(folder: Path, port: int, count: int, settling: int = 0, **fields: float) -> Measured:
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
    for count in range(8, 200, 2):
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


if __name__ == "__main__":
    with scratch() as folder:
        if "rest" in PARTS:
            rest(folder)
        if "capacity" in PARTS or "overload" in PARTS:
            with rtsp_server(footage(folder)) as server:
                fitting, peak = capacity(folder, server.port)
                if "overload" in PARTS:
                    rate = measure(folder, server.port, 4 * fitting, settling=20).frames_per_second
                    report("Four times as many, against the peak", f"{rate / peak:.0%}")
