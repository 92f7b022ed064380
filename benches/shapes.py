"""Pictures a second with a model of free size, against the same weights with a fixed square."""

import statistics
from pathlib import Path

import onnx
from rig import ASSETS, Daemon, busy_frames, load, report, scratch

ROUNDS, SECONDS = 3, 6
# YOLOX-Nano's own size, and the one that most YOLOs are exported at.
SIDES = (416, 640)
LABELS = "\n".join(f"thing {number}" for number in range(80))


def export(side: int | None) -> bytes:
    """YOLOX-Nano, as an export with a square input of this side, or of free size, would be."""
    model = onnx.load(next(ASSETS.rglob("yolox*.onnx")))
    del model.graph.value_info[:]
    _, _, height, width = model.graph.input[0].type.tensor_type.shape.dim
    if side:
        height.dim_value = width.dim_value = side
    else:
        height.dim_param, width.dim_param = "height", "width"
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_param = "cells"
    return bytes(model.SerializeToString())


def compare(daemon: Daemon, frames: list[Path], side: int) -> None:
    for name, file in (("square", export(side)), ("free", export(None))):
        fields = {"name": name, "labels": LABELS, "width": str(side), "height": str(side)}
        daemon.post("/1/models", data=fields, files={"file": file})
        daemon.post("/1/subjects", json={"name": name})
        daemon.post(
            "/1/applications", json={"name": name, "model_id": name, "input_subjects": name}
        )
    ratios = []
    for _ in range(ROUNDS):
        square, free = (
            load(f"{daemon.url}/1/process/{name}", frames, 8, SECONDS).rate
            for name in ("square", "free")
        )
        report("1080p pictures a second: square, free", f"{square:.0f}, {free:.0f}")
        ratios.append(free / square)
    report(f"Free against square, at {side}", f"{statistics.median(ratios):.2f}")


if __name__ == "__main__":
    with scratch() as folder:
        for side in SIDES:
            with Daemon(folder) as daemon:
                compare(daemon, busy_frames(folder), side)
