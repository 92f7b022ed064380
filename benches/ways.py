"""Processor time by each other way in and out, small and large, beside the plain tool for the job.

Name functions of this file in PARTS to run only those.
"""

import ftplib
import io
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from formats import each_takes, upload
from PIL import Image
from rig import (
    CAMGATE,
    Daemon,
    baseline,
    broker,
    busy_frames,
    command_milliseconds,
    cpu_milliseconds,
    free_port,
    load,
    report,
    scratch,
    sync_config,
    wait_until,
)

# Width, height, and how many pictures are sent.
SIZES = [(640, 480, 160), (4000, 3000, 32)]


def compare(measure: str, ours: float, plain: float, tool: str) -> None:
    report(measure, f"{ours:.1f} ms; {tool} {plain:.1f} ms: {plain / ours:.2f}x")


def pictures(folder: Path, width: int, height: int, count: int) -> list[bytes]:
    """Each ends in its number, so that none has another's bytes."""
    frames = [it.read_bytes() for it in busy_frames(folder, width, height)]
    return [frames[number % len(frames)] + b"%d" % number for number in range(count)]


def write_all(folder: Path, files: list[bytes]) -> Path:
    folder.mkdir()
    for number, file in enumerate(files):
        (folder / f"{number}.jpg").write_bytes(file)
    return folder


def subcommand_milliseconds(daemon: Daemon, *arguments: str | Path) -> float:
    """That of the command and of the daemon together."""
    own: list[float] = []
    command = [CAMGATE, *arguments, f"--config={daemon.config}", f"--url={daemon.url}"]
    return cpu_milliseconds(daemon, lambda: own.append(command_milliseconds(command))) + own[0]


def send_by_ftp(port: int, key: str, file: bytes) -> None:
    with ftplib.FTP() as ftp:
        ftp.connect("127.0.0.1", port)
        ftp.login("camera", key)
        ftp.storbinary("STOR picture.jpg", io.BytesIO(file), 1 << 16)


def ways_in(folder: Path) -> None:
    port = free_port()
    with Daemon(folder, f"[ftp]\nlisten = '127.0.0.1:{port}'") as ours, baseline(folder) as theirs:
        camera = {"name": "ftp", "role": "camera", "subject_uid": "camera"}
        ftp = partial(send_by_ftp, port, ours.post("/1/keys", json=camera)["key"])
        deepstack = partial(upload, f"{ours.url}/v1/vision/detection", field="image")
        for width, height, count in SIZES:
            files, size = pictures(folder, width, height, count), f"{width}x{height}"
            bare, storing = (
                each_takes(theirs, partial(upload, f"{theirs.url}/1/{route}/camera"), files)
                for route in ("process", "stored")
            )
            # Before FTP sends the same files, which an import would pass over.
            source = write_all(folder / size, files)
            importing = subcommand_milliseconds(ours, "import", source, "--subject=camera")
            compare(f"import, {size}", importing / count, storing, "the baseline that stores")
            compare(
                f"FTP, {size}", each_takes(ours, ftp, files), storing, "the baseline that stores"
            )
            compare(f"DeepStack, {size}", each_takes(ours, deepstack, files), bare, "the baseline")


def pillow_thumbnails(files: list[bytes]) -> float:
    started = time.process_time()
    for file in files:
        picture = Image.open(io.BytesIO(file))
        picture.thumbnail((454, 454), Image.Resampling.BILINEAR, reducing_gap=1)
        picture.save(io.BytesIO(), "JPEG", quality=90)
    return (time.process_time() - started) * 1e3


def get_all(daemon: Daemon, paths: list[str]) -> None:
    for path in paths:
        daemon.http.get(path).raise_for_status()


def ways_out(folder: Path) -> None:
    for width, height, count in SIZES:
        files, size = pictures(folder, width, height, count), f"{width}x{height}"
        with Daemon(folder) as daemon:
            ids = [daemon.post("/1/media", content=file)["media_id"] for file in files]
            thumbnails = [f"/1/media/{it}/resized/454" for it in ids]
            ours = cpu_milliseconds(daemon, partial(get_all, daemon, thumbnails))
            compare(f"thumbnail, {size}", ours / count, pillow_thumbnails(files) / count, "Pillow")

            for media_id in ids:
                answer = {
                    "media_id": media_id,
                    "subjects": [{"subject_uid": "cat", "result": "False"}],
                }
                daemon.http.post("/1/applications/objects/feedback", json=answer).raise_for_status()
            target = folder / f"set-{size}"
            ours = subcommand_milliseconds(daemon, "export", target)
            plain = command_milliseconds(
                ["python3", "-m", "zipfile", "-c", f"{target}.zip", target]
            )
            compare(f"export, {size}", ours / count, plain / count, "Python's zipfile")


def median_ms(call: Callable[[], object], count: int = 21) -> float:
    """On the wall clock."""
    times = []
    for _ in range(count):
        started = time.monotonic()
        call()
        times.append(time.monotonic() - started)
    return median(times) * 1e3


def search(folder: Path) -> None:
    filters = {
        "by subject": {"field": "subject_uid", "operator": "eq", "value": "person"},
        "by a field with no index": {"field": "media.meta_tags", "operator": "eq", "value": "x"},
    }
    with Daemon(folder) as daemon:
        frames = busy_frames(folder, 320, 240)
        for seconds in (1, 20):
            load(f"{daemon.url}/1/process/camera", frames, 8, seconds)
            for name, condition in filters.items():
                page = partial(daemon.post, "/1/search", json={"filter": condition})
                count = daemon.get("/1/status")["media"]
                report(f"search {name}, {count} pictures", f"{median_ms(page):.1f} ms")


def sync_milliseconds(folder: Path, files: list[bytes]) -> list[float]:
    """What the gateway takes to send these files, and the tenant to receive them."""
    mosquitto = broker(folder)
    config = sync_config(mosquitto.port, "line", "media = 'all'")
    with Daemon(folder, config) as gateway, Daemon(folder, config, "tenant") as receiver:
        for file in files:
            gateway.post("/1/media", content=file)
        before = [(it, it.cpu_seconds()) for it in (gateway, receiver)]
        with mosquitto:
            wait_until(gateway.is_synced, 0.2)
        return [(end.cpu_seconds() - seconds) * 1e3 for end, seconds in before]


def tenant(folder: Path) -> None:
    for width, height, count in SIZES:
        files, size = pictures(folder, width, height, count), f"{width}x{height}"
        sending, taking = sync_milliseconds(folder, files)
        source = write_all(folder / size, files)
        copy = (
            f"cp -r {source} copy && sync copy/* && md5sum copy/* && sha256sum copy/* && rm -r copy"
        )
        plain = command_milliseconds(["sh", "-c", f"cd {folder} && {copy}"]) / count
        compare(f"a tenant takes a file, {size}", taking / count, plain, "cp, sync and two hashes")
        report(f"a gateway sends it, {size}", f"{sending / count:.1f} ms")


def with_rules(folder: Path, count: int, subjects: int) -> str:
    with Daemon(folder) as daemon:
        inputs = ["camera", *(f"camera_{number}" for number in range(1, subjects))]
        for uid in inputs[1:]:
            daemon.post("/1/subjects", json={"name": uid, "subject_uid": uid})
        daemon.post("/1/applications/objects", json={"input_subjects": inputs})
        zones = (
            {"rule_id": f"zone_{it}", "type": "zone", "input_subject": inputs[it % subjects]}
            for it in range(count)
        )
        people = {"subjects": ["person"]}
        saving = median_ms(lambda: daemon.post("/1/rules", json=next(zones) | people), count)
        send = partial(upload, f"{daemon.url}/1/process/camera")
        picture = each_takes(daemon, send, pictures(folder, *SIZES[0]))
        status = median_ms(partial(daemon.get, "/1/status"))
        return f"{picture:.1f}, {saving:.1f}, {status:.1f} ms"


def rules(folder: Path) -> None:
    report("zones, subjects that they are spread over", "a picture, saving a rule, the status")
    for count, subjects in ((1, 1), (1000, 100), (1000, 1)):
        report(f"{count}, {subjects}", with_rules(folder, count, subjects))


if __name__ == "__main__":
    for part in (ways_in, ways_out, search, tenant, rules):
        if part.__name__ in os.environ.get("PARTS", part.__name__).split():
            with scratch() as scratch_folder:
                part(scratch_folder)
