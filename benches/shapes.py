"""Pictures a second with a model of free size, against the same weights with a fixed square."""

import statistics
from pathlib import Path

import onnx
from rig import ASSETS, Daemon, busy_frames, load, report, scratch

ROUNDS, SECONDS = 3, 6
LABELS = "\n".join(f"thing {number}" for number in range(80))


def export(has_free_size: bool) -> bytes:
    """YOLOX-Nano, as an export with either kind of input would be."""
    model = onnx.load(next(ASSETS.rglob("yolox*.onnx")))
    if has_free_size:
        del model.graph.value_info[:]
        _, _, height, width = model.graph.input[0].type.tensor_type.shape.dim
        height.dim_param, width.dim_param = "height", "width"
        model.graph.output[0].type.tensor_type.shape.dim[1].dim_param = "cells"
    return bytes(model.SerializeToString())


def compare(daemon: Daemon, frames: list[Path]) -> None:
    for name in ("square", "free"):
        fields = {"name": name, "labels": LABELS, "width": "416", "height": "416"}
        daemon.post("/1/models", data=fields, files={"file": export(name == "free")})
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
    report("Free against square", f"{statistics.median(ratios):.2f}")


if __name__ == "__main__":
    with scratch() as folder, Daemon(folder) as daemon:
        compare(daemon, busy_frames(folder))
