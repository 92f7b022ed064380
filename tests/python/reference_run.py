"""Runs a model both here and on a gateway: reference_run.py URL KEY COCO_DIR MODEL SUBJECT.

For a detector it prints both mAPs. For the classifier it prints both lists of top labels.
"""

import json
import os
import sys
from pathlib import Path

# Without this, ONNX Runtime reports to its maker.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import cv2
import httpx
import numpy as np
import onnxruntime
from coco_map import gateway_results, mean_average_precision
from pycocotools.coco import COCO

URL, KEY, FOLDER, MODEL, SUBJECT = sys.argv[1:]
truth = COCO(Path(FOLDER) / "instances.json")
# Every other picture is enough to tell two ways of reading a model apart.
truth.dataset["images"] = truth.dataset["images"][::2]
truth.createIndex()
client = httpx.Client(base_url=URL, auth=("", KEY), timeout=120)
options = onnxruntime.SessionOptions()
# More threads would only spin, beside the other tests.
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(MODEL, options)
(feed,) = session.get_inputs()
paths = {key: Path(FOLDER) / "images" / it["file_name"] for key, it in truth.imgs.items()}


def run(picture):
    kind = np.float16 if "16" in feed.type else np.float32
    (output,) = session.run(None, {feed.name: picture.transpose(2, 0, 1)[None].astype(kind)})
    return output[0].astype(np.float32)


def detect(image_id):
    picture = cv2.imread(str(paths[image_id]))[:, :, ::-1]
    scale = 640 / max(picture.shape[:2])
    picture = cv2.resize(picture, None, fx=scale, fy=scale)
    top, left = ((640 - side) // 2 for side in picture.shape[:2])
    square = np.full((640, 640, 3), 114)
    square[top : top + picture.shape[0], left : left + picture.shape[1]] = picture
    rows = run(square / 255)
    if rows.shape == (300, 6):
        corner, size = rows[:, :2], rows[:, 2:4] - rows[:, :2]
        scores, classes, overlap = rows[:, 4], rows[:, 5].astype(int), 1
    else:
        per_class = rows[4:].T if len(rows) == 84 else rows[:, 5:] * rows[:, 4:5]
        centre, size = np.split(rows[:4].T if len(rows) == 84 else rows[:, :4], 2, axis=1)
        corner, scores, classes, overlap = (
            centre - size / 2,
            per_class.max(1),
            per_class.argmax(1),
            0.45,
        )
    boxes = (np.hstack([corner - (left, top), size]) / scale).tolist()
    for it in cv2.dnn.NMSBoxesBatched(boxes, scores.tolist(), classes.tolist(), 0.05, overlap):
        category = sorted(truth.cats)[classes[it]]
        yield {
            "image_id": image_id,
            "category_id": category,
            "bbox": boxes[it],
            "score": float(scores[it]),
        }


def top_labels(path):
    """Both get a picture of the model's size, so that no choice of filter decides a near tie."""
    picture = cv2.resize(cv2.imread(str(path)), (224, 224), interpolation=cv2.INTER_AREA)
    labels = Path(MODEL).with_name("labels.txt").read_text().splitlines()
    png = cv2.imencode(".png", picture)[1].tobytes()
    (found,) = client.post(f"/1/process/{SUBJECT}", content=png).json()["detections"]
    name = client.get(f"/1/subjects/{found['subject_uid']}").json()["name"]
    return labels[run(picture - (103.939, 116.779, 123.68)).argmax()], name


if feed.shape[2] == 224:
    print(json.dumps(list(zip(*map(top_labels, paths.values()), strict=True))))
else:
    ours = [found for image_id in paths for found in detect(image_id)]
    theirs = list(gateway_results(client, SUBJECT, Path(FOLDER), truth))
    print(json.dumps([mean_average_precision(truth, it) for it in (ours, theirs)]))
