"""A page of a search by camera, thing and time, with 1,000,000 pictures recorded."""

import random
from pathlib import Path
from statistics import median
from typing import Any

import cv2
import numpy as np
import onnx
from onnx import TensorProto, helper
from rig import Daemon, load, report, scratch

PICTURES = 1_000_000
CAMERAS = [f"camera_{number}" for number in range(4)]
# In OpenCV's order of colours. One picture in fifty is red.
COLOURS = [(0, 200, 0)] * 49 + [(0, 0, 200)]


def add_classifier(daemon: Daemon) -> None:
    """It names the strongest colour, which takes next to no time."""
    mean = helper.make_node("ReduceMean", ["x"], ["means"], axes=[2, 3], keepdims=0)
    picture = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 3, 16, 16])
    means = helper.make_tensor_value_info("means", TensorProto.FLOAT, [1, 3])
    graph = helper.make_graph([mean], "colours", [picture], [means])
    model = helper.make_model(graph, opset_imports=[onnx.OperatorSetIdProto(version=13)])
    model.ir_version = 8
    files = {"file": model.SerializeToString(), "labels": b"red\ngreen\nblue"}
    daemon.post("/1/models", files=files, data={"name": "colours", "color": "rgb", "scale": "1"})
    for camera in CAMERAS:
        daemon.post("/1/subjects", json={"name": camera})
    fields = {"name": "paint", "model_id": "colours", "input_subjects": CAMERAS}
    daemon.post("/1/applications", json=fields)


def fill(daemon: Daemon, folder: Path) -> None:
    pictures = [folder / f"{number}.jpg" for number in range(len(COLOURS))]
    for path, colour in zip(pictures, COLOURS, strict=True):
        cv2.imwrite(str(path), np.full((16, 16, 3), colour, np.uint8))
    while daemon.get("/1/status")["media"] < PICTURES:
        for camera in CAMERAS:
            assert not load(f"{daemon.url}/1/process/{camera}", pictures, 16, 3).failed


def where(field: str, operator: str, value: object) -> dict[str, Any]:
    return {"field": field, "operator": operator, "value": value}


def page_ms(daemon: Daemon, thing: str, first: float, last: float) -> float:
    """As the console asks for it."""
    until = random.uniform(first + (last - first) / 4, last)
    conditions = [
        where("input_subject_uid", "eq", random.choice(CAMERAS)),
        where("subject_uid", "eq", thing),
        where("result", "ne", "False"),
        where("media.taken_at", "gte", first),
        where("media.taken_at", "lte", until),
    ]
    reply = daemon.http.post("/1/search", json={"filter": {"AND": conditions}}).raise_for_status()
    assert len(reply.json()["data"]) == (0 if thing == "blue" else 25)
    return reply.elapsed.total_seconds() * 1e3


def measure(daemon: Daemon) -> None:
    ends = (daemon.post("/1/search", json={"reverse": it, "limit": 1}) for it in (False, True))
    first, last = (it["data"][0]["media"]["taken_at"] for it in ends)
    for name, thing in [("common", "green"), ("rare", "red"), ("absent", "blue")]:
        times = [page_ms(daemon, thing, first, last) for _ in range(201)]
        report(f"ms for a page: {name} thing", f"{median(times):.1f}, at most {max(times):.1f}")


if __name__ == "__main__":
    random.seed(1)
    with scratch() as folder, Daemon(folder) as daemon:
        add_classifier(daemon)
        fill(daemon, folder)
        measure(daemon)
