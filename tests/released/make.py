"""Writes the data of a gateway and its tenant, for the tests of upgrading.

Usage: make.py RELEASED_BINARY SPOT_ONNX ARCHIVE. The model comes from make_graphs.py.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import httpx
from PIL import Image

BINARY, MODEL, ARCHIVE = sys.argv[1:]
KEY, BROKER, GATEWAY, TENANT = "the-admin-key-of-the-tests", 28601, 28602, 28603
API = httpx.Client(
    base_url=f"http://127.0.0.1:{GATEWAY}", headers={"authorization": f"Bearer {KEY}"}
)
BOX = {"app_data_type": "box_set", "app_data": [{"box": {"x0": 1, "y0": 2, "x1": 30, "y1": 40}}]}


def start(folder, subcommand, port):
    settings = folder / f"{subcommand}.toml"
    settings.write_text(
        f"data_dir = '{folder / subcommand}'\nlisten = '127.0.0.1:{port}'\n"
        "[mdns]\nenabled = false\n"
        f"[sync]\nbroker = 'mqtt://127.0.0.1:{BROKER}'\nmedia = 'all'\n"
        "tenant_id = 'acme'\ngateway_id = 'line-1'\n"
    )
    return subprocess.Popen(
        ["env", f"CAMGATE_ADMIN_KEY={KEY}", BINARY, "--config", settings, subcommand]
    )


def post(path, **options):
    return API.post(path, **options).raise_for_status()


def fill():
    """Two applications share their labels. Each has its own camera and its own answers."""
    API.delete("/1/applications/objects").raise_for_status()
    post("/1/models", files={"file": Path(MODEL).read_bytes()}, data={"name": "spot"})
    for application, camera in [("left", "east"), ("right", "west")]:
        post("/1/subjects", json={"name": camera})
        fields = {"name": application, "model_id": "spot", "input_subjects": camera}
        post("/1/applications", json=fields)
    post("/1/rules", json={"name": "Gate", "type": "zone", "input_subject": "east"})
    for hour, name, camera, application, said in [
        (9, "corrected", "east", "left", {"result": "True", **BOX}),
        (8, "rejected", "east", "left", {"result": "False"}),
        (7, "confirmed", "west", "right", {"result": "True", **BOX}),
    ]:
        picture, file = Image.new("RGB", (64, 64), (40, 40, 40)), io.BytesIO()
        picture.putpixel((hour, 20), (255, 255, 255))
        picture.save(file, "PNG")
        fields = {"filename": name, "media_timestamp": f"2026-01-05T0{hour}:00:00Z"}
        reply = post(f"/1/process/{camera}", content=file.getvalue(), params=fields).json()
        answer = {
            "media_id": reply["media_list"][0]["media_id"],
            "subjects": [{"subject_uid": "nut", **said}],
        }
        post(f"/1/applications/{application}/feedback", json=answer)


def what_tests_need(entry):
    is_left_out = {"index", "models", "address", "reserve", "webhook.key"} & set(
        Path(entry.name).parts
    )
    return None if is_left_out else entry


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    broker = subprocess.Popen(["mosquitto", "-p", str(BROKER)])
    daemons = [start(folder, "tenant", TENANT), start(folder, "serve", GATEWAY)]
    try:
        time.sleep(3)
        fill()
        time.sleep(3)
    finally:
        for process in [*reversed(daemons), broker]:
            process.terminate()
            process.wait()
    with tarfile.open(ARCHIVE, "w:gz") as archive:
        for subcommand in ("serve", "tenant"):
            archive.add(folder / subcommand, subcommand, filter=what_tests_need)
