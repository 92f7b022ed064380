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
LONG, TRUTH = TensorProto.INT64, TensorProto.BOOL
TYPES = {
    "detected_classes": LONG,
    "graph2_pred_classes": LONG,
    "graph2_num_predictions": LONG,
    "classLabel": TensorProto.STRING,
    "pred_label": TRUTH,
    "pred_mask": TRUTH,
}
INPUTS = {"pixel_mask": (LONG, ["n", 64, 64]), "scale_factor": (FLOAT, ["n", 2])}
PARTS = {"names": "{0: 'nut', 1: 'hex bolt'}"}
# Every detector here finds a hex bolt at 0.9 in this box of an input of 128x64.
SHAPE, CORNERS, CENTRED, SIDES = [1, 3, 64, 128], [40, 24, 72, 40], [56, 32, 32, 16], [128, 64] * 2
CENTRES = [
    [(x + 0.5) * stride, (y + 0.5) * stride]
    for stride in (8, 16, 32)
    for y in range(64 // stride)
    for x in range(128 // stride)
]


def save(name, shape, nodes, outputs, constants, element=FLOAT, notes=None, inputs=("images",)):
    """`outputs` gives each one's shape. They are floats, unless `TYPES` has their name."""
    picture, *sizes = inputs
    graph = helper.make_graph(
        [helper.make_node("Cast", [picture], ["x"], to=FLOAT), *nodes],
        name,
        [helper.make_tensor_value_info(picture, element, shape)]
        + [helper.make_tensor_value_info(key, *INPUTS.get(key, (LONG, ["n", 2]))) for key in sizes],
        [
            helper.make_tensor_value_info(key, TYPES.get(key, FLOAT), size)
            for key, size in outputs.items()
        ],
        [numpy_helper.from_array(np.asarray(value), key) for key, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, notes or {})
    onnx.save(model, OUT / f"{name}.onnx")


def constant(name, shape, notes=None, element=FLOAT, inputs=("images",), **outputs):
    """A model that says the same of every picture."""
    nodes = [helper.make_node("Cast", [f"_{it}"], [it], to=TYPES.get(it, FLOAT)) for it in outputs]
    values = {f"_{key}": np.float32(value) for key, value in outputs.items()}
    sizes = {key: np.shape(value) for key, value in outputs.items()}
    save(name, shape, nodes, sizes, values, element, notes, inputs)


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
    shape, cells, centred = SHAPE, len(CENTRES), CENTRED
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
    square, row = {**PARTS, "imgsz": "[128, 128]", "stride": "32"}, [[[40, 24, 72, 40, 0.9, 1]]]
    constant("square", [1, 3, 128, 128], square, out=row)
    constant("free_size", ["batch", 3, "height", "width"], square, out=row)
    constant("moved", shape, PARTS, out=[[[80, 24, 112, 40, 0.9, 1]]])
    constant("renamed", shape, {"names": "{0: 'washer'}"}, out=[[[80, 24, 112, 40, 0.9, 0]]])
    constant("depth", shape, {**PARTS, "task": "depth"}, out=v8)


def measurers():
    constant("tip", SHAPE, out=[[16, 24]])
    constant("tip_in_fractions", SHAPE, out=[[16 / 128, 24 / 64]])
    constant("gap", SHAPE, out=[[-12.3]])
    constant("no_number", SHAPE, out=[[np.nan]])


def for_the_manual():
    """Five caps in a row, and a plate that fills the picture."""
    caps = [[x0, 20, x0 + 8, 36, 0.9, 0] for x0 in (32, 44, 56, 68, 80)]
    constant("crates", SHAPE, {"names": "{0: 'cap', 1: 'dent'}"}, out=[caps])
    constant("plates", SHAPE, {"names": "{0: 'plate'}"}, out=[[[0, 0, 128, 64, 0.9, 0]]])


def per_cell(columns, *rows):
    """A row for each cell of a YOLO's grid. All but `rows` are small boxes that score nothing."""
    table = np.zeros((1, len(CENTRES), columns))
    table[0, :, :2], table[0, :, 2:4] = CENTRES, 8
    table[0, : len(rows)] = rows
    return table


def ultralytics():
    def export(name, task, notes=None, **outputs):
        constant(name, SHAPE, {**PARTS, "task": task, **(notes or {})}, **outputs)

    def by_column(*rows):
        return per_cell(len(rows[0]), *rows).transpose(0, 2, 1)

    # Larger than any score, so that a head which took them for classes would show it.
    weights, points, masks = [7] * 32, [50, 30, 1] * 5, np.zeros((1, 32, 2, 4))
    pose, listed = {"kpt_shape": "[5, 3]"}, {"end2end": "True"}
    export("seg", "segment", output0=by_column([*CENTRED, 0.1, 0.9, *weights]), output1=masks)
    export("seg_listed", "segment", output0=[[[*CORNERS, 0.9, 1, *weights]]], output1=masks)
    export("pose", "pose", pose, output0=by_column([*CENTRED, 0.1, 0.9, *points]))
    export("pose_listed", "pose", pose | listed, output0=[[[*CORNERS, 0.9, 1, *points]]])
    upright, turn = [56, 32, 16, 32], np.pi / 2
    export("obb", "obb", output0=by_column([*upright, 0.1, 0.9, turn], [*CENTRED, 0, 0.8, 0]))
    export("obb_listed", "obb", listed, output0=[[[*upright, 0.9, 1, turn]]])
    rods = [[56 + by, 32 - by, 60, 4, 0, 0.9, np.pi / 4] for by in (0, 4)]
    export("rods", "obb", output0=by_column(*rods))

    box, other = np.divide(CENTRED, SIDES), [0.3, 0.3, 0.1, 0.1]
    rows = [[[*box, 0.9, 1], [*other, 0.01, 0]]]
    export("ultralytics_detr", "detect", {"head": "RTDETRDecoder"}, output0=rows)
    export("ultralytics_detr_old", "detect", output0=[[[*box, 0.1, 0.9], [*other, 0.01, 0.02]]])
    constant("ultralytics_detr_bare", SHAPE, output0=rows)

    v5 = np.tile(per_cell(39, [*CENTRED, 1, 0, 0.9, *weights]), (1, 3, 1))
    constant("yolov5_seg", SHAPE, {**PARTS, "stride": "32"}, output0=v5, output1=masks)
    constant("yolov5_cls", SHAPE, {**PARTS, "stride": "32"}, output0=np.log([[1.1, 9.9]]))
    export("yolov8_cls", "classify", {"stride": "1"}, output0=[[0.1, 0.9]])


def other_exporters():
    decoded = per_cell(7, [*CENTRED, 1, 0, 0.9])
    constant("yolov6", SHAPE, outputs=decoded)
    constant("yolox_decoded", SHAPE, output=decoded)
    constant("renamed_decoded", SHAPE, out=decoded)

    fractions = np.divide(CORNERS, SIDES)
    boxes = [[np.divide(CENTRED, SIDES), [0.3, 0.3, 0.1, 0.1]]]
    logits = [[[-5, np.log(9), -9], [-4, -6, -9]]]
    constant("rf_detr", SHAPE, dets=boxes, labels=logits)
    constant("rf_detr_from_1", SHAPE, dets=boxes, labels=np.roll(logits, 1, axis=2))
    constant("rf_detr_renamed", SHAPE, a=boxes, b=logits)
    constant("detr_no_object", SHAPE, logits=[[[-3, -3, 8]] * 2], pred_boxes=boxes)

    nodes = [
        helper.make_node("Cast", ["orig_target_sizes"], ["size"], to=FLOAT),
        helper.make_node("Concat", ["size", "size"], ["sides"], axis=1),
        helper.make_node("Mul", ["fractions", "sides"], ["boxes"]),
        helper.make_node("Identity", ["_labels"], ["labels"]),
        helper.make_node("Identity", ["_scores"], ["scores"]),
    ]
    outputs = {"labels": [1, 1], "boxes": [1, 1, 4], "scores": [1, 1]}
    values = {"fractions": [[fractions]], "_labels": [[1]], "_scores": [[0.9]]}
    values = {key: np.float32(value) for key, value in values.items()}
    save("d_fine", SHAPE, nodes, outputs, values, inputs=("images", "orig_target_sizes"))
    constant("two_pictures", SHAPE, inputs=("left", "right"), out=[[0]])
    paddle = ("image", "im_shape", "scale_factor")
    constant("paddle", SHAPE, inputs=paddle, rows=[[1, 0.9, *CORNERS]], count=[1])
    masked = ("pixel_values", "pixel_mask")
    constant("detr_masked", SHAPE, inputs=masked, logits=np.array(logits)[..., :2], boxes=boxes)
    constant("yolov7", SHAPE, output=[[0, *CORNERS, 1, 0.9]])
    constant("yolov7_renamed", SHAPE, out=[[0, *CORNERS, 1, 0.9]])
    constant("score_of_two", SHAPE, PARTS, out=[[[*CORNERS, 2, 1]]])
    tensorflow = {
        "raw_detection_boxes": np.ones((1, 9, 4)),
        "detection_boxes:0": [[fractions[[1, 0, 3, 2]], [0, 0, 1, 1]]],
        "detection_classes:0": [[2, 1]],
        "detection_scores:0": [[0.9, 0.8]],
        "num_detections:0": [1],
    }
    constant("tensorflow", [1, 64, 128, 3], element=BYTE, **tensorflow)
    items = "item {\n  id: 2\n  name: 'hex bolt'\n}\nitem {\n  id: 1\n  name: 'nut'\n}\n"
    (OUT / "parts.pbtxt").write_text(items)

    table = per_cell(6, [*CORNERS, 0.1, 0.9], [41, 24, 72, 40, 0, 0.8])
    constant("yolo_nas", SHAPE, a=table[..., :4], b=table[..., 4:])
    constant("yolo_nas_more", SHAPE, a=table[..., :4], b=table[..., 4:], c=[[0]])
    constant("table_last", SHAPE, PARTS, a=[[0]], b=table.transpose(0, 2, 1))
    constant("yolo_nas_flat", SHAPE, element=BYTE, graph2_flat_predictions=[[0, *CORNERS, 0.9, 1]])
    constant(
        "yolo_nas_batch",
        SHAPE,
        element=BYTE,
        graph2_num_predictions=[[1]],
        graph2_pred_boxes=[[CORNERS, [-1] * 4]],
        graph2_pred_scores=[[0.9, -1]],
        graph2_pred_classes=[[1, -1]],
    )

    rgb = {"Image.BitmapPixelFormat": "Rgb8", "Image.NominalPixelRange": "NominalRange_0_255"}
    found = {"detected_boxes": [[fractions]], "detected_classes": [[1]], "detected_scores": [[0.9]]}
    constant("custom_vision_s1", SHAPE, rgb, inputs=("image_tensor",), **found)
    constant("custom_vision_unnoted", SHAPE, inputs=("image_tensor",), **found)
    bgr = {"Image.BitmapPixelFormat": "Bgr8", "Image.NominalPixelRange": "NominalRange_0_255"}
    grid = np.full((5, 7, 4, 8), -20.0)
    grid[1, :, 1, 3] = [0, 20, np.log(2 / 1.87), np.log(1 / 2.06), 20, 0, np.log(9)]
    grid = grid.reshape(1, 35, 4, 8)
    constant("custom_vision_grid", SHAPE, bgr, inputs=("data",), model_outputs0=grid)
    constant("custom_vision_tags", SHAPE, bgr, inputs=("data",), model_output=[[0.3, 0.9]])
    constant("custom_vision_old", SHAPE, bgr, inputs=("data",), classLabel=[[1]])
    constant("noted_elsewhere", SHAPE, bgr, out=[[0.1, 0.9]])


def dents():
    """Scores the reddest spot. A very blue picture adds NaN, infinity or minus infinity to that."""
    make = helper.make_node
    nodes = [
        make("Conv", ["x", "redness"], ["red"]),
        make("ReduceMax", ["red"], ["reddest"], axes=[2, 3], keepdims=0),
        make("Clip", ["reddest", "zero", "one"], ["score"]),
        make("Conv", ["x", "blueness"], ["blue"]),
        make("ReduceMean", ["blue"], ["mean"], axes=[2, 3], keepdims=0),
        make("Cast", ["mean"], ["step"], to=LONG),
        make("Gather", ["odd", "step"], ["added"]),
        make("Add", ["score", "added"], ["out"]),
    ]
    constants = {
        "redness": np.float32([1, -1, -1]).reshape(1, 3, 1, 1),
        "blueness": np.float32([0, 0, 255 / 32]).reshape(1, 3, 1, 1),
        "zero": np.float32(0),
        "one": np.float32(1),
        "odd": np.float32([0, 0, 0, 0, 0, np.nan, np.inf, -np.inf]),
    }
    save("dents", [1, 3, 32, 32], nodes, {"out": [1, 1]}, constants, notes={"names": "{0: 'dent'}"})


def moody():
    """Lists the rows that the picture's first pixel picks by its red, in steps of 40."""
    rows = [
        [*CORNERS, 0.9, 1],
        [*CORNERS, 0.9, 7],
        [*CORNERS, np.nan, 1],
        [np.nan, 24, 72, 40, 0.9, 1],
        [*CORNERS, 0.9, np.nan],
        [-1e30, -1e30, 1e30, 1e30, 1, 0],
        [*CORNERS, 3, 0],
    ]
    make = helper.make_node
    nodes = [
        make("Flatten", ["x"], ["flat"]),
        make("Gather", ["flat", "first"], ["red"], axis=1),
        make("Sub", ["red", "reds"], ["off"]),
        make("Abs", ["off"], ["far"]),
        make("Less", ["far", "near"], ["picked"]),
        make("Compress", ["rows", "picked"], ["found"], axis=1),
    ]
    constants = {
        "first": np.int64(0),
        "reds": np.float32([0, 80, 120, 160, 200, 240, 280]) / 255,
        "near": np.float32(30 / 255),
        "rows": np.float32([rows]),
    }
    save("moody", [1, 3, 64, 128], nodes, {"found": [1, "n", 6]}, constants, notes=PARTS)


def anomaly_models():
    """As Anomalib exports them. The anomaly map is the picture's red, resized to 32x32."""

    def export(name, margin=0, gain=1, level=0.5, ceiling=1, has_map=True):
        make, side = helper.make_node, 32 - 2 * margin
        nodes = [
            make("Resize", ["x", "", "", "size"], ["resized"], mode="linear"),
            make("Slice", ["resized", "from", "to"], ["red"]),
            make("Mul", ["red", "gain"], ["raw"]),
            make("Min", ["raw", "ceiling"], ["anomaly_map"]),
            make("ReduceMax", ["anomaly_map"], ["pred_score"], axes=[2, 3], keepdims=0),
            make("Greater", ["pred_score", "level"], ["pred_label"]),
            make("Greater", ["anomaly_map", "level"], ["pred_mask"]),
        ]
        outputs = dict.fromkeys(["pred_score", "pred_label"], [1, 1])
        if has_map:
            outputs |= dict.fromkeys(["anomaly_map", "pred_mask"], [1, 1, side, side])
        constants = {
            "size": np.int64([1, 3, 32, 32]),
            "from": np.int64([0, 0, margin, margin]),
            "to": np.int64([1, 1, 32 - margin, 32 - margin]),
            "gain": np.float32(gain),
            "ceiling": np.float32(ceiling),
            "level": np.float32(level),
        }
        save(name, ["batch", 3, "height", "width"], nodes, outputs, constants, inputs=("input",))

    export("anomalib")
    export("anomalib_no_map", has_map=False)
    export("anomalib_cropped", margin=4)
    export("anomalib_unscaled", gain=50, ceiling=np.inf)
    export("anomalib_unscaled_small", gain=0.2, ceiling=np.inf)
    export("anomalib_sensitive", level=0.3)

    # Version 1 gives a map of raw scores, and no name shows its maker.
    nodes = [
        helper.make_node("Resize", ["x", "", "", "size"], ["resized"], mode="linear"),
        helper.make_node("Slice", ["resized", "from", "to"], ["output"]),
    ]
    constants = {"size": [1, 3, 32, 32], "from": [0, 0, 4, 4], "to": [1, 1, 28, 28]}
    constants = {key: np.int64(value) for key, value in constants.items()}
    shape = ["batch", 3, "height", "width"]
    save("anomalib_1", shape, nodes, {"output": [1, 1, 24, 24]}, constants, inputs=("input",))

    speck = np.zeros((1, 1, 64, 64))
    speck[0, 0, 33, 33] = 0.9
    constant("anomalib_speck", SHAPE, pred_score=[0.9], anomaly_map=speck)


def weights_beside():
    """`split/parts.onnx` is `yolov8.onnx`, with its weights in `split/parts.onnx.data`."""
    (OUT / "split").mkdir(exist_ok=True)
    (OUT / "split/parts.onnx.data").unlink(missing_ok=True)
    model = onnx.load(OUT / "yolov8.onnx")
    onnx.save(
        model, OUT / "split/parts.onnx", save_as_external_data=True, location="parts.onnx.data"
    )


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
measurers()
for_the_manual()
ultralytics()
other_exporters()
dents()
moody()
anomaly_models()
weights_beside()
serial_numbers()
