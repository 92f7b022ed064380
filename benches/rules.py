"""What rules cost: a stream's processor time, a trigger's delay, a year's totals, and memory."""

import statistics
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import cv2
import httpx
import numpy as np
from pymodbus.client import ModbusTcpClient
from rig import ASSETS, Daemon, busy_frames, free_port, report, scratch, tiny_picture, wait_until
from streams import footage, rtsp_server

PEOPLE = {"input_subject": "camera", "subjects": ["person"]}
LINE = {"rule_id": "line", "type": "line", "line": [[0.75, 0], [0.75, 1]], **PEOPLE}
ZONE = {
    "rule_id": "zone",
    "type": "zone",
    "polygon": [[0.2, 0], [1, 0], [1, 1], [0.2, 1]],
    **PEOPLE,
}
INSPECTION = {
    "rule_id": "inspection",
    "type": "inspection",
    "input_subject": "camera",
    "require": [{"subject_uid": "person"}],
    "modbus_unit": 1,
}
RESULTS_VALID = 11


def add_camera(daemon: Daemon, url: str, **more: Any) -> None:
    fields = {"camera_name": "a", "subject_uid": "camera", "url": url}
    daemon.post("/1/networkCameras", json=fields | more)


def frames_analysed(daemon: Daemon) -> int:
    return sum(it["frames_analysed"] for it in daemon.get("/1/status")["cameras"].values())


def stream_cost(folder: Path, url: str) -> None:
    """Two daemons watch the same streams at the same time, so the machine's drift hits both."""
    ratios = []
    for round_number in range(6):
        with Daemon(folder) as first, Daemon(folder) as second:
            ruled, plain = (first, second) if round_number % 2 else (second, first)
            for rule in (LINE, ZONE):
                ruled.post("/1/rules", json=rule)
            for daemon in (first, second) * 2:
                add_camera(daemon, url)
                time.sleep(0.05)
            time.sleep(3)
            before = [(it.cpu_seconds(), frames_analysed(it)) for it in (ruled, plain)]
            time.sleep(30)
            with_rules, without = (
                (it.cpu_seconds() - seconds) / (frames_analysed(it) - frames)
                for it, (seconds, frames) in zip((ruled, plain), before, strict=True)
            )
            assert ruled.get("/1/status")["occurrences"] > 0
            ratios.append(with_rules / without)
    spread = f"{min(ratios):.3f} to {max(ratios):.3f}"
    report("Processor time for a frame, with rules", f"{statistics.mean(ratios):.3f}x ({spread})")


def snapshot_camera(picture: bytes) -> str:
    class Camera(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(picture)))
            self.end_headers()
            self.wfile.write(picture)

        def log_message(self, *_: object) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", free_port()), Camera)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/"


def milliseconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) * 1e3


def trigger_delay(folder: Path, kind: str, url: str, own_time: Callable[[], float]) -> None:
    """Triggers take turns with posts of the camera's own picture."""
    port = free_port()
    settings = f"[modbus]\nlisten = '127.0.0.1:{port}'\nallow = ['127.0.0.1']"
    with Daemon(folder, settings) as daemon, ModbusTcpClient("127.0.0.1", port=port) as plc:
        daemon.post("/1/rules", json=INSPECTION)
        add_camera(daemon, url, keep="occurrences", frames_per_second=1)
        wait_until(lambda: frames_analysed(daemon) > 0)
        picture = daemon.http.get("/1/networkCameras/a/picture").content
        plc.write_coil(0, True)

        def cycle() -> None:
            plc.write_coils(1, [True, False, False])
            wait_until(lambda: plc.read_discrete_inputs(RESULTS_VALID).bits[0], 0.001)

        triggers, posts, cameras = [], [], []
        for _ in range(200):
            posts.append(milliseconds(lambda: daemon.post("/1/process/camera", content=picture)))
            triggers.append(milliseconds(cycle))
            assert plc.read_holding_registers(7004).registers[0] in (1, 2)
            plc.write_coils(1, [False, False, True])
            cameras.append(own_time())
        trigger, post, camera = map(statistics.median, (triggers, posts, cameras))
        report(
            f"{kind}: trigger, /1/process, camera (ms); ratio",
            f"{trigger:.1f}, {post:.1f}, {camera:.1f}; {(trigger - camera) / post:.2f}x",
        )


def year_of_totals(folder: Path) -> None:
    """Each quarter of an hour has an occurrence. With no model it is an error, which counts too."""
    with Daemon(folder) as daemon:
        daemon.post("/1/applications/objects", json={"active": False})
        daemon.post("/1/rules", json=INSPECTION)
        picture, quarters = tiny_picture(folder).read_bytes(), 365 * 96
        for quarter in range(quarters):
            taken = {"media_timestamp": 1_767_225_600 + quarter * 900}
            daemon.post("/1/process/camera", params=taken, content=picture)
        daemon.stop()
        daemon.start()
        for period in ("hour", "day"):
            path = f"/1/rules/inspection/counts?by={period}&timezone=Europe/Berlin"
            started = time.perf_counter()
            assert daemon.get(path)["totals"]["total"] == quarters
            report(f"A year's totals by the {period}", f"{time.perf_counter() - started:.2f} s")


def crowd(folder: Path, shift: int) -> bytes:
    """A grid of people. No box of one shift is in the place of the other's."""
    photo = np.asarray(cv2.imread(str(ASSETS / "samples/astronaut.png")))
    person = cv2.resize(photo[:, 20:380], (42, 60), interpolation=cv2.INTER_AREA)
    picture = np.full((416, 416, 3), 110, np.uint8)
    for y in range(2, 350, 69):
        for x in range(shift, 372, 50):
            picture[y : y + 60, x : x + 42] = person
    cv2.imwrite(str(folder / "crowd.jpg"), picture)
    return (folder / "crowd.jpg").read_bytes()


def million_tracks(folder: Path) -> None:
    """Pictures are dated five seconds apart, so each one's tracks replace the last one's."""
    with Daemon(folder, "[retention]\nmax_records = 3000") as daemon:
        # The people are so small that the model is unsure of them.
        daemon.post("/1/applications/objects", json={"threshold": 0.1})
        rule_ids = [f"zone_{number}" for number in range(5)]
        for rule_id in rule_ids:
            daemon.post("/1/rules", json=ZONE | {"rule_id": rule_id, "polygon": None})
        pictures = [crowd(folder, 0), crowd(folder, 22), tiny_picture(folder).read_bytes()]
        tracks, number = 0, 0
        megabytes: list[str] = []
        while tracks < 1_000_000:
            # The empty picture ends the stay, so that the next one shows how far the ids have come.
            picture = pictures[2 if number % 50 == 49 else number % 2]
            taken = {"media_timestamp": 1_767_225_600 + number * 5}
            begun = daemon.post("/1/process/camera", params=taken, content=picture)["occurrences"]
            tracks = max(tracks, sum(it["track_id"] for it in begun))
            if tracks >= 200_000 * (len(megabytes) + 1):
                megabytes.append(f"{daemon.megabytes('VmRSS'):.0f}")
            number += 1
        report("MB after each 200,000 tracks", ", ".join(megabytes))


if __name__ == "__main__":
    with scratch() as folder:
        with rtsp_server(footage(folder)) as server:
            stream = f"rtsp://127.0.0.1:{server.port}/live"
            stream_cost(folder, stream)
            # The frame that is on its way is passed over, so the wait is a frame and a half.
            trigger_delay(folder, "720p stream", stream, lambda: 1.5 * 1000 / 25)
        snapshot = snapshot_camera(busy_frames(folder)[0].read_bytes())
        with httpx.Client(trust_env=False) as client:
            trigger_delay(
                folder,
                "1080p snapshot",
                snapshot,
                lambda: milliseconds(lambda: client.get(snapshot)),
            )
        year_of_totals(folder)
        million_tracks(folder)
