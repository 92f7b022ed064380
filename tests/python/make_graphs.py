"""Writes tiny ONNX models whose answers are known, and serial numbers: make_graphs.py OUT_DIR."""

import random
import sys
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from PIL import Image, ImageDraw, ImageFont

OUT = Path(sys.argv[1])
FLOAT, HALF, BYTE = TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.UINT8
PARTS = {"names": "{0: 'nut', 1: 'hex bolt'}"}


def save(name, shape, nodes, outputs, constants, element=FLOAT, notes=None):
    graph = helper.make_graph(
        [helper.make_node("Cast", ["images"], ["x"], to=FLOAT), *nodes],
        name,
        [helper.make_tensor_value_info("images", element, shape)],
        [helper.make_tensor_value_info(key, FLOAT, size) for key, size in outputs.items()],
        [numpy_helper.from_array(np.asarray(value), key) for key, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, notes or {})
    onnx.save(model, OUT / f"{name}.onnx")


def constant(name, shape, notes=None, **outputs):
    """A model that says the same of every picture."""
    nodes = [helper.make_node("Identity", [f"_{key}"], [key]) for key in outputs]
    values = {key: np.float32(value) for key, value in outputs.items()}
    sizes = {key: value.shape for key, value in values.items()}
    save(name, shape, nodes, sizes, {f"_{key}": it for key, it in values.items()}, notes=notes)


def channel_means(name, shape, axes, element=FLOAT):
    """A classifier, or an embedding, whose outputs are the means of its input's channels."""
    nodes = [helper.make_node("ReduceMean", ["x"], ["means"], axes=axes, keepdims=0)]
    save(name, shape, nodes, {"means": [1, 3]}, {}, element)


def own_pixels():
    """An embedding that is just the twelve values of a picture of two by two."""
    save(
        "pixels",
        [1, 3, 2, 2],
        [helper.make_node("Flatten", ["x"], ["flat"])],
        {"flat": [1, 12]},
        {},
    )


def bright_spot():
    """An end-to-end detector that boxes the brightest pixel, with its brightness as the score."""
    make, side = helper.make_node, 64
    nodes = [
        make("ReduceMean", ["x"], ["grey"], axes=[1], keepdims=0),
        make("ReduceMax", ["grey"], ["columns"], axes=[1], keepdims=0),
        make("ReduceMax", ["grey"], ["rows"], axes=[2], keepdims=0),
        make("ReduceMax", ["rows"], ["score"], axes=[1]),
        *(make("ArgMax", [it], [f"{it}_at"], axis=1) for it in ("columns", "rows")),
        *(make("Cast", [f"{it}_at"], [it[0]], to=FLOAT) for it in ("columns", "rows")),
        make("Concat", ["c", "r", "c", "r", "score", "zero"], ["row"], axis=1),
        make("Add", ["row", "margin"], ["found"]),
    ]
    constants = {"zero": np.float32([[0]]), "margin": np.float32([[[-3, -3, 5, 5, 0, 0]]])}
    save("spot", [1, 3, side, side], nodes, {"found": [1, 1, 6]}, constants, notes=PARTS)


def detectors():
    """Each finds a hex bolt at 0.9 from (40, 24) to (72, 40) of an input of 128x64."""
    shape, cells, centred = [1, 3, 64, 128], 168, [56, 32, 32, 16]
    yolox, v5, v8 = np.zeros((1, cells, 7)), np.zeros((1, cells * 3, 7)), np.zeros((1, 6, cells))
    yolox[0, 3 * 16 + 6] = [1, 1, np.log(4), np.log(2), 1, 0, 0.9]
    v5[0, 5], v5[0, 6] = [*centred, 1, 0, 0.9], [57, 32, 32, 16, 1, 0, 0.8]
    v8[0, :, 5] = [*centred, 0.1, 0.9]
    boxes = [[[0.5] * 4, np.divide(centred, [128, 64, 128, 64])]]
    constant("yolox", shape, out=yolox)
    constant("yolov5", shape, PARTS, out=v5)
    constant("yolov8", shape, PARTS, out=v8)
    constant("end_to_end", shape, PARTS, out=[[[40, 24, 72, 40, 0.9, 1], [0] * 6]])
    constant("detr", shape, logits=np.log([[[0.1, 0.1, 0.8], [0.05, 0.9, 0.05]]]), boxes=boxes)
    constant("rt_detr", shape, boxes=boxes, logits=[[[-9, -9], [-9, np.log(9)]]])
    constant("moved", shape, PARTS, out=[[[80, 24, 112, 40, 0.9, 1]]])
    constant("renamed", shape, {"names": "{0: 'washer'}"}, out=[[[80, 24, 112, 40, 0.9, 0]]])
    constant("pose", shape, {**PARTS, "task": "pose"}, out=v8)


def serial_numbers():
    chance = random.Random(1)
    letters = "ABCDEFGHJKLMNPRSTUVWXYZ0123456789"
    for number in range(21):
        serial = "".join(chance.choices(letters, k=chance.randint(6, 12))) if number else "7ZYA906"
        font = ImageFont.load_default(chance.randint(22, 64))
        margin, (_, _, width, height) = chance.randint(6, 120), font.getbbox(serial)
        paper, ink = chance.sample([chance.randint(0, 60), chance.randint(190, 255)], 2)
        plate = Image.new("L", (width + 2 * margin, height + 2 * margin), paper)
        ImageDraw.Draw(plate).text((margin, margin), serial, ink, font)
        plate.save(OUT / "serials" / f"{serial}.jpg", quality=85)


(OUT / "serials").mkdir(parents=True, exist_ok=True)
(OUT / "parts.txt").write_text("nut\nhex bolt\n")
(OUT / "colours.txt").write_text("red\ngreen\nblue\n")
channel_means("colours", [1, 3, 8, 8], [2, 3])
channel_means("colours_half", ["batch", 3, "height", "width"], [2, 3], HALF)
channel_means("colours_bytes", [1, 8, 8, 3], [1, 2], BYTE)
own_pixels()
bright_spot()
detectors()
serial_numbers()
