"""Processor time for one picture, by format, size and route, against the baseline that stores.

Processor time holds still on a busy machine, where rates do not.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean, median

import cv2
import httpx
from rig import KEY, Daemon, Server, baseline, cpu_milliseconds, montages, report, scratch

CLIENTS, ROUNDS = 4, 3


@dataclass
class Kind:
    ending: str
    width: int
    height: int
    count: int
    is_grey: bool = False
    options: Sequence[int] = ()

    def __str__(self) -> str:
        return f"{'grey ' if self.is_grey else ''}{self.ending} {self.width}x{self.height}"

    def files(self) -> list[bytes]:
        files = []
        for picture in itertools.islice(montages(self.width, self.height), 8):
            pixels = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY) if self.is_grey else picture
            files.append(cv2.imencode(f".{self.ending}", pixels, self.options)[1].tobytes())
        return list(itertools.islice(itertools.cycle(files), self.count))


QUALITY = (cv2.IMWRITE_JPEG_QUALITY, 85)
MAIN = [
    Kind("jpg", 640, 480, 120, options=QUALITY),
    Kind("jpg", 1920, 1080, 80, options=QUALITY),
    Kind("jpg", 4000, 3000, 24, options=QUALITY),
    Kind("png", 1920, 1080, 32),
    Kind("bmp", 2448, 2048, 32, is_grey=True),
    Kind("bmp", 1920, 1200, 32),
]
RARER = [
    Kind("tiff", 640, 480, 64),
    Kind("tiff", 4000, 3000, 8),
    Kind("tif", 2448, 2048, 32, is_grey=True, options=(cv2.IMWRITE_TIFF_COMPRESSION, 1)),
    Kind("webp", 640, 480, 64, options=(cv2.IMWRITE_WEBP_QUALITY, 85)),
    Kind("webp", 4000, 3000, 8, options=(cv2.IMWRITE_WEBP_QUALITY, 85)),
]

client = httpx.Client(auth=("", KEY), timeout=600, trust_env=False)


def upload(url: str, file: bytes, field: str = "file") -> httpx.Response:
    return client.post(url, files={field: file}).raise_for_status()


def upload_then_capture(url: str, file: bytes) -> None:
    media_id = upload(f"{url}/1/media", file).json()["media_id"]
    client.post(f"{url}/1/subjects/camera/media", json={"media_id": media_id}).raise_for_status()


def each_takes(server: Server, send: Callable[[bytes], object], files: list[bytes]) -> float:
    """In milliseconds of the server's processor time."""
    with ThreadPoolExecutor(CLIENTS) as clients:
        return cpu_milliseconds(server, lambda: list(clients.map(send, files))) / len(files)


def compare(ours: Daemon, theirs: Server, kind: Kind) -> list[float]:
    """How many times faster each of the three routes is. All take turns in each round."""
    routes: list[tuple[Server, Callable[[bytes], object]]] = [
        (theirs, partial(upload, f"{theirs.url}/1/stored/camera")),
        (ours, partial(upload, f"{ours.url}/1/process/camera")),
        (ours, partial(upload, f"{ours.url}/1/subjects/camera/media")),
        (ours, partial(upload_then_capture, ours.url)),
    ]
    files = kind.files()
    rounds = [[each_takes(*route, files) for route in routes] for _ in range(ROUNDS)]
    plain, *times = map(median, zip(*rounds, strict=True))
    cells = ", ".join(f"{it:.1f} ({plain / it:.2f}x)" for it in times)
    report(f"{kind}, {len(files[0]) // 1000} kB: baseline {plain:.1f} ms", cells)
    return [plain / it for it in times]


if __name__ == "__main__":
    with scratch() as folder, Daemon(folder) as ours, baseline(folder) as theirs:
        report("", "/1/process, /1/subjects/{uid}/media, /1/media and then the subject")
        ratios = [ratio for kind in MAIN for ratio in compare(ours, theirs, kind)]
        report("Geometric mean, worst", f"{geometric_mean(ratios):.2f}x, {min(ratios):.2f}x")
        for kind in RARER:
            compare(ours, theirs, kind)
