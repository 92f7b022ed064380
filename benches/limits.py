"""What small inputs that hold too much cost a daemon that has 600 MB, and what it still takes."""

import gzip
import io
import resource
import struct
import subprocess
import tarfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from rig import Daemon, montages, report, scratch

CAP = 600_000_000
PROCESS = "/1/process/camera"

Request = tuple[str, dict[str, Any]]


def encoded(ending: str, pixels: cv2.typing.MatLike, *options: int) -> bytes:
    return cv2.imencode(ending, pixels, options)[1].tobytes()


def flat(ending: str, width: int, height: int, *options: int) -> bytes:
    return encoded(ending, np.zeros((height, width, 3), np.uint8), *options)


def png(width: int, height: int, bits: int, channels: int) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(f">I4s{len(data)}sI", len(data), kind, data, zlib.crc32(kind + data))

    header = struct.pack(">IIBB3x", width, height, bits, {1: 0, 4: 6}[channels])
    rows = zlib.compress(bytes((1 + width * bits * channels // 8) * height), 1)
    return (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    )


def tiff(piece: bytes, tags: dict[int, int]) -> bytes:
    """Grey, and 16 by 16 by its header."""
    tags = {256: 16, 257: 16, 258: 8, 262: 1, 277: 1, **tags}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, tags[tag]) for tag in sorted(tags))
    head = b"II*\0" + struct.pack("<I", 8 + len(piece))
    return head + piece + struct.pack("<H", len(tags)) + entries + bytes(4)


def tiff_that_hides_a_jpeg() -> bytes:
    hidden = flat(".jpg", 16000, 16000)
    return tiff(hidden, {259: 7, 273: 8, 278: 16, 279: len(hidden)})


def tiff_with_a_huge_tile() -> bytes:
    tile = zlib.compress(bytes(32768 * 32768))
    return tiff(tile, {259: 8, 322: 32768, 323: 32768, 324: 8, 325: len(tile)})


def jpeg_of_many_scans() -> bytes:
    whole = flat(".jpg", 6000, 6000, cv2.IMWRITE_JPEG_PROGRESSIVE, 1)
    last = whole[whole.rindex(b"\xff\xda") : -2]
    return whole[:-2] + last * 500 + whole[-2:]


def growing_clip(codec: str, container: str) -> bytes:
    def part(source: str) -> bytes:
        command = f"ffmpeg -v error -f lavfi -i color={source} -c:v {codec} -f {container} -"
        return subprocess.check_output(command.split())

    return part("s=64x48:d=1") + part("s=16000x8192:d=0.08")


def archive_of_zeros() -> bytes:
    packed, entry = io.BytesIO(), tarfile.TarInfo("model.onnx")
    entry.size = 1_000_000_000
    with tarfile.open(fileobj=packed, mode="w:gz") as archive, open("/dev/zero", "rb") as zeros:
        archive.addfile(entry, zeros)
    return packed.getvalue()


def posting(make: Callable[[], bytes], route: str = PROCESS, copies: int = 0) -> Request:
    if copies:
        return route, {"files": [("file", ("a", make()))] * copies}
    return route, {"content": make()}


def excessive() -> Iterator[tuple[str, Request]]:
    objects = b'{"a":[' + b'{"a":0},' * 7_500_000 + b"0]}"
    yield "60 MB of JSON, gzipped", posting(partial(gzip.compress, objects))
    padded = partial(gzip.compress, flat(".jpg", 16, 16) + bytes(60_000_000))
    yield "50 gzipped parts of 60 MB", posting(padded, "/1/subjects/camera/media", 50)
    large = partial(png, 10_000, 10_000, 1, 1)
    yield "50 PNGs of 100 megapixels", posting(large, "/1/subjects/camera/media", 50)
    yield "a PNG of 40,000,000 by 1", posting(partial(png, 40_000_000, 1, 1, 1))
    yield "a 16-bit PNG of 100 megapixels", posting(partial(png, 10_000, 10_000, 16, 4))
    yield "a small TIFF around a huge JPEG", posting(tiff_that_hides_a_jpeg)
    yield "a small TIFF with a huge tile", posting(tiff_with_a_huge_tile)
    yield "a JPEG of 500 scans", posting(jpeg_of_many_scans)
    h264 = partial(growing_clip, "libx264 -preset ultrafast", "mpegts")
    yield "H.264 that grows to 131 megapixels", posting(h264, "/1/media")
    mjpeg = partial(growing_clip, "mjpeg", "mjpeg")
    yield "MJPEG that grows to 131 megapixels", posting(mjpeg, "/1/media")
    yield "a model's archive of 1 GB", posting(archive_of_zeros, "/1/models", 1)
    require = [{"subject_uid": "person", "text": r"\w{200}"}] * 100
    rule = {"name": "a", "type": "inspection", "input_subject": "camera", "require": require}
    yield "a rule with 100 large patterns", ("/1/rules", {"json": rule})


def largest() -> Iterator[tuple[str, Request]]:
    photo = cv2.resize(next(montages(2000, 1500)), (11_548, 8_658))
    yield "a JPEG photo of 100 megapixels", posting(partial(encoded, ".jpg", photo))
    yield "a flat PNG of 100 megapixels", posting(partial(flat, ".png", 10_000, 10_000))


def measure(folder: Path, name: str, request: Request) -> int:
    """Returns the status. The cap is on all memory that can be written to, in use or not."""
    with Daemon(folder) as daemon:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (CAP, CAP))
        before = daemon.cpu_seconds()
        status = daemon.http.post(request[0], **request[1]).status_code
        daemon.finish_work()
        seconds = daemon.cpu_seconds() - before
        report(name, f"{status}, {seconds:.2f} processor seconds, peak {daemon.megabytes():.0f} MB")
    return status


if __name__ == "__main__":
    with scratch() as folder:
        for expected, requests in [((400, 413), excessive()), ((200,), largest())]:
            for name, request in requests:
                assert measure(folder, name, request) in expected
