"""Draining a backlog, ingest with and without a broker, and a fleet on PostgreSQL."""

import os
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from rig import (
    Daemon,
    Server,
    broker,
    busy_frames,
    free_port,
    load,
    report,
    scratch,
    sync_config,
    tiny_picture,
    wait_until,
)

BOX = {"box": {"x0": 1, "y0": 1, "x1": 9, "y1": 9}, "probability": 0.5}
DETECTION = {
    "subject_uid": "cat",
    "probability": 0.5,
    "app_data_type": "box_set",
    "app_data": [BOX],
}


def add_detections(daemon: Daemon, tiny: Path, count: int) -> None:
    """Each is two events."""
    media_id = daemon.post("/1/media", content=tiny.read_bytes())["media_id"]
    daemon.post(f"/1/media/{media_id}/detections", json={"detections": [DETECTION] * count})


def plain_publisher_rate(port: int, folder: Path) -> float:
    """The better of mosquitto_pub's two ways: one message at a time, and many in flight."""
    line, count = b"x" * (120 << 10) + b"\n", 700
    (folder / "one").write_bytes(line)
    (folder / "many").write_bytes(line * count)
    seconds = []
    for mode in (["-f", str(folder / "one"), "--repeat", str(count)], ["-l"]):
        started = time.monotonic()
        with (folder / "many").open() as lines:
            publish = [
                "mosquitto_pub",
                "-h",
                "127.0.0.1",
                "-p",
                str(port),
                "-q",
                "1",
                "-t",
                "plain",
            ]
            subprocess.run([*publish, "--nodelay", *mode], stdin=lines, check=True)
        seconds.append(time.monotonic() - started)
    return len(line) * count / min(seconds)


def drain(folder: Path, port: int) -> None:
    with Daemon(
        folder, sync_config(port, "drain", "interval = '1h'\nconfirm = 'broker'")
    ) as daemon:
        wait_until(lambda: daemon.is_synced() and not daemon.get("/1/status")["sync"]["connected"])
        for _ in range(200):
            add_detections(daemon, tiny_picture(folder), 500)
        size = sum(it.stat().st_size for it in (daemon.data / "journal").iterdir())
        time.sleep(5)
        before, events = daemon.megabytes("VmRSS"), daemon.post("/1/sync")["backlog_events"]
        memory = []

        def is_drained() -> bool:
            memory.append(daemon.megabytes("VmRSS"))
            return bool(daemon.get("/1/status")["sync"]["unsent_events"] == 0)

        ours = size / wait_until(is_drained, every=0.025)
        plain = median(plain_publisher_rate(port, folder) for _ in range(3))
        report(
            f"MB a second draining {events} events",
            f"{ours / 1e6:.0f} against {plain / 1e6:.0f}: {ours / plain:.2f}x",
        )
        report("MB resident before, and at most meanwhile", f"{before:.0f}, {max(memory):.0f}")


def ingest(folder: Path, port: int) -> None:
    frames = busy_frames(folder)
    with (
        Daemon(folder, sync_config(free_port(), "off")) as off,
        Daemon(folder, sync_config(port, "on")) as on,
    ):
        rounds = [
            [load(f"{it.url}/1/process/camera", frames, 8, 4).rate for it in (off, on)]
            for _ in range(4)
        ]
    offline, online = map(median, zip(*rounds[1:], strict=True))
    report("pictures a second, offline and online", f"{offline:.1f}, {online:.1f}")


def fleet(folder: Path, port: int, stack: ExitStack) -> None:
    """Two hundred real gateways. One of two receivers is killed halfway."""
    tools, database, db_port = (
        max(Path("/usr/lib/postgresql").iterdir()) / "bin",
        tempfile.mkdtemp(),
        free_port(),
    )
    stack.callback(shutil.rmtree, database)
    user = 65534 if os.geteuid() == 0 else os.geteuid()
    os.chown(database, user, -1)
    init = [
        str(tools / "initdb"),
        "-D",
        database,
        "--auth=trust",
        "--username=bench",
        "--no-locale",
        "-EUTF8",
    ]
    subprocess.run(init, user=user, cwd=database, check=True, stdout=subprocess.DEVNULL)
    postgres = [
        str(tools / "postgres"),
        "-D",
        database,
        "-h",
        "127.0.0.1",
        "-k",
        "",
        "-p",
        str(db_port),
    ]
    stack.enter_context(
        Server(postgres, db_port, user=user, cwd=database, stderr=subprocess.DEVNULL)
    )
    url = f"postgres://bench@127.0.0.1:{db_port}/postgres"
    wait_until(lambda: subprocess.run([tools / "pg_isready", "-qd", url]).returncode == 0)

    config = (
        sync_config(port, "unused") + f"[tenant]\ndatabase = '{url}'\nobjects = '{folder}/objects'"
    )
    receivers = [stack.enter_context(Daemon(folder, config, "tenant")) for _ in range(2)]
    configs = (sync_config(port, f"g{number}", "media = 'all'") for number in range(200))
    gateways = [stack.enter_context(Daemon(folder, it)) for it in configs]
    started, tiny = time.monotonic(), tiny_picture(folder)
    for round in range(6):
        if round == 3:
            report(
                "gateways of each receiver",
                str([it.get("/1/status")["receiver"]["gateways"] for it in receivers]),
            )
            receivers[0].kill()
        for gateway in gateways:
            add_detections(gateway, tiny, 50)
    time.sleep(1)
    wait_until(lambda: all(map(Daemon.is_synced, gateways)), every=1)
    counts = "SELECT count(object_key), (SELECT count(*) FROM bench.detections) FROM bench.media"
    found = subprocess.check_output([tools / "psql", "-XAt", url, "-c", counts], text=True).strip()
    report(
        "files|detections in PostgreSQL, of 1200|60000",
        f"{found} after {time.monotonic() - started:.0f} s",
    )
    report("peak MB of the surviving receiver", f"{receivers[1].megabytes():.0f}")
    assert found == "1200|60000"


if __name__ == "__main__":
    with scratch() as folder, broker(folder) as mosquitto:
        drain(folder, mosquitto.port)
        ingest(folder, mosquitto.port)
    with scratch() as folder, broker(folder) as mosquitto, ExitStack() as stack:
        fleet(folder, mosquitto.port, stack)
