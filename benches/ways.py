"""Processor time by each other way in and out, small and large, beside the plain tool for the job.

Name functions of this file in PARTS to run only those.
"""

import ftplib
import io
import os
import resource
import subprocess
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import median

from formats import each_takes, upload
from PIL import Image
from rig import (
    CAMGATE,
    KEY,
    Daemon,
    Server,
    baseline,
    broker,
    busy_frames,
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


def command_milliseconds(command: Iterable[str | Path]) -> float:
    """Its own processor time."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    variables = {**os.environ, "CAMGATE_ADMIN_KEY": KEY}
    subprocess.run(list(command), check=True, stdout=subprocess.DEVNULL, env=variables)
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) * 1e3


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
            (source := folder / size).mkdir()
            for number, file in enumerate(files):
                (source / f"{number}.jpg").write_bytes(file)
            importing = subcommand_milliseconds(ours, "import", source, "--subject=camera")
            compare(f"import, {size}", importing / count, storing, "the baseline that stores")
            compare(f"FTP, {size}", each_takes(ours, ftp, files), storing, "the baseline that stores")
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
                answer = {"media_id": media_id, "subjects": [{"subject_uid": "cat", "result": "False"}]}
                daemon.http.post("/1/applications/objects/feedback", json=answer).raise_for_status()
            target = folder / f"set-{size}"
            ours = subcommand_milliseconds(daemon, "export", target)
            plain = command_milliseconds(["python3", "-m", "zipfile", "-c", f"{target}.zip", target])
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


def is_synced(gateway: Daemon) -> bool:
    sync = gateway.get("/1/status")["sync"]
    return bool(sync["backlog_events"] + sync["backlog_files"] == 0)


def tenant(folder: Path) -> None:
    for width, height, count in SIZES:
        files, mosquitto = pictures(folder, width, height, count), broker(folder)
        config = sync_config(mosquitto.port, "line", "media = 'all'")
        with Daemon(folder, config) as gateway, Daemon(folder, config, "tenant") as receiver:
            for file in files:
                gateway.post("/1/media", content=file)
            ends: list[Server] = [gateway, receiver]
            before = [it.cpu_seconds() for it in ends]
            with mosquitto:
                wait_until(lambda: gateway.get("/1/status")["sync"]["connected"], 0.05)  # noqa: B023
                seconds = wait_until(partial(is_synced, gateway), 0.05)
            sending, taking = (
                (it.cpu_seconds() - was) * 1e3 / count for it, was in zip(ends, before, strict=True)
            )
            rate = sum(map(len, files)) / seconds / 1e6
            report(
                f"a file to a tenant, {width}x{height}",
                f"{sending:.1f} ms to send, {taking:.1f} ms to take; {rate:.0f} MB a second",
            )


def rules(folder: Path) -> None:
    """The rules are spread over a hundred subjects, and then all judge one."""
    files = pictures(folder, *SIZES[0])
    for name, count, subjects in (("1 rule", 1, 1), ("1,000 rules", 1000, 100), ("1,000 rules on one subject", 1000, 1)):
        with Daemon(folder) as daemon:
            inputs = ["camera", *(f"camera_{number}" for number in range(1, subjects))]
            for uid in inputs[1:]:
                daemon.post("/1/subjects", json={"name": uid, "subject_uid": uid})
            daemon.post("/1/applications/objects", json={"input_subjects": inputs})
            zones = (
                {"rule_id": f"zone_{it}", "type": "zone", "input_subject": inputs[it % subjects], "subjects": ["person"]}
                for it in range(count)
            )
            saving = median_ms(lambda: daemon.post("/1/rules", json=next(zones)), count)  # noqa: B023
            picture = each_takes(daemon, partial(upload, f"{daemon.url}/1/process/camera"), files)
            status = median_ms(partial(daemon.get, "/1/status"))
            report(f"{name}: a picture, saving a rule, the status", f"{picture:.1f}, {saving:.1f}, {status:.1f} ms")


if __name__ == "__main__":
    for part in (ways_in, ways_out, search, tenant, rules):
        if part.__name__ in os.environ.get("PARTS", part.__name__).split():
            with scratch() as scratch_folder:
                part(scratch_folder)
