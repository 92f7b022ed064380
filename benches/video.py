"""Processor time for H.264 and H.265, as a clip and as a stream, against FFmpeg alone."""

import subprocess
import time
from functools import partial
from pathlib import Path

from rig import (
    Daemon,
    busy_frames,
    command_milliseconds,
    cpu_milliseconds,
    report,
    scratch,
    wait_until,
)
from streams import rtsp_server

SECONDS = 10
# Width, height and megabits a second.
SIZES = [(1280, 720, 2), (3840, 2160, 12)]
ENCODERS = {"h264": "libx264", "h265": "libx265 -x265-params log-level=error"}


def footage(folder: Path, codec: str, width: int, height: int, megabits: int) -> Path:
    """A slow pan at 25 frames a second, with a key frame every two seconds."""
    photo, piece = busy_frames(folder, width + 200, height + 100)[0], folder / "piece.mp4"
    pan = f"loop=49:1,crop={width}:{height}:2*n:n,format=yuv420p"
    coding = f"-c:v {ENCODERS[codec]} -preset superfast -bf 0 -g 50 -b:v {megabits}M"
    ffmpeg, clip = ["ffmpeg", "-v", "error", "-y"], folder / f"{codec}-{height}.mp4"
    subprocess.run([*ffmpeg, "-i", photo, "-vf", pan, *coding.split(), piece], check=True)
    subprocess.run([*ffmpeg, "-stream_loop", "9", "-i", piece, "-c", "copy", clip], check=True)
    return clip


def as_clip(folder: Path, clip: Path) -> float:
    with Daemon(folder) as daemon:
        send = partial(daemon.post, "/1/process/camera", content=clip.read_bytes())
        return cpu_milliseconds(daemon, send) / (2 * SECONDS)


def as_stream(folder: Path, clip: Path, codec: str) -> float:
    with rtsp_server(clip, codec) as server, Daemon(folder) as daemon:
        camera = {"camera_name": "a", "url": f"rtsp://127.0.0.1:{server.port}/live"}
        daemon.post("/1/networkCameras", json=camera)
        wait_until(lambda: daemon.get("/1/networkCameras/a")["status"]["frames_analysed"] > 5, 0.2)
        return cpu_milliseconds(daemon, partial(time.sleep, SECONDS)) / SECONDS


if __name__ == "__main__":
    report("ms for each second of video", "FFmpeg, clip, stream")
    with scratch() as folder:
        for codec in ENCODERS:
            for width, height, megabits in SIZES:
                clip = footage(folder, codec, width, height, megabits)
                decode = f"ffmpeg -v error -threads 1 -i {clip} -f null -"
                plain = command_milliseconds(decode.split()) / (2 * SECONDS)
                times = (plain, as_clip(folder, clip), as_stream(folder, clip, codec))
                report(f"{codec} {width}x{height}", ", ".join(f"{it:.0f}" for it in times))
