"""How many 720p H.264 streams can be analysed at five frames a second, and what each costs."""

import subprocess
import time
from pathlib import Path

from rig import ASSETS, HERE, TEST_DATA, Daemon, Server, free_port, report, scratch, wait_until

RATE, SECONDS = 5, 20


def footage(folder: Path) -> Path:
    """As a camera sends it: 25 frames and 2 Mbit a second, and a key frame every two seconds."""
    source = ["-loop", "1", "-i", str(ASSETS / "samples/astronaut.png")]
    if TEST_DATA:
        source = ["-ss", "20", "-i", str(TEST_DATA / "video/one-by-one-person-detection.mp4")]
    coding = "-t 45 -vf fps=25,scale=1280:720,noise=alls=4:allf=t -pix_fmt yuv420p -c:v libx264"
    coding += " -preset veryfast -profile:v main -bf 0 -g 50 -b:v 2M -an"
    subprocess.run(
        ["ffmpeg", "-v", "error", *source, *coding.split(), folder / "a.mp4"], check=True
    )
    return folder / "a.mp4"


def rtsp_server(clip: Path) -> Server:
    port, script = free_port(), HERE.parent / "tests/python/rtsp_camera.py"
    return Server(["/usr/bin/python3", "-B", str(script), str(port), str(clip), "h264"], port)


def measure(folder: Path, port: int, count: int) -> tuple[float, float]:
    """Returns the share of due frames that were analysed, and the megabytes in use."""
    with Daemon(folder) as daemon:

        def totals() -> list[float]:
            cameras = daemon.get("/1/status")["cameras"].values()
            frames = (
                sum(it[f"frames_{name}"] for it in cameras) for name in ("analysed", "stored")
            )
            return [time.monotonic(), daemon.cpu_seconds(), *frames]

        for _ in range(count):
            daemon.post(
                "/1/networkCameras",
                json={"camera_name": "a", "url": f"rtsp://127.0.0.1:{port}/live"},
            )
            time.sleep(0.13)
        wait_until(
            lambda: all(
                it["frames_analysed"] > 5 for it in daemon.get("/1/status")["cameras"].values()
            ),
            0.2,
        )
        before = totals()
        time.sleep(SECONDS)
        seconds, cpu, analysed, stored = (b - a for a, b in zip(before, totals(), strict=True))
        rate, megabytes = analysed / seconds / count, daemon.megabytes("VmRSS")
        report(
            f"{count} streams: frames a second each, stored, cores, MB",
            f"{rate:.2f}, {stored / analysed:.0%}, {cpu / seconds:.2f}, {megabytes:.0f}",
        )
        return rate / RATE, megabytes


if __name__ == "__main__":
    with scratch() as folder, rtsp_server(footage(folder)) as server:
        port = server.port
        megabytes = {}
        for count in (2, *range(6, 200, 2)):
            share, megabytes[count] = measure(folder, port, count)
            if share < 0.9:
                break
        report("MB for each stream", f"{(megabytes[count] - megabytes[2]) / max(count - 2, 1):.1f}")
        measure(folder, port, 2 * count)
