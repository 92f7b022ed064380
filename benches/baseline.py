"""The yardstick: the server that a team would write in Python.

`/1/process` stores nothing. `/1/stored` does camgate's job: before its reply, the picture is hashed
and flushed to the folder STORE, and recorded with its detections in SQLite.

FastAPI runs the handler on its thread pool, and OpenCV and ONNX Runtime both release the GIL.
"""

import hashlib
import json
import os
import sqlite3
import threading
import uuid
from pathlib import Path

# Without this, ONNX Runtime reports to its maker.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import cv2
import numpy as np
import onnxruntime
from fastapi import FastAPI, UploadFile
from numpy.typing import NDArray

SIZE, THRESHOLD, OVERLAP = 416, 0.4, 0.45

cv2.setNumThreads(1)
settings = onnxruntime.SessionOptions()
settings.intra_op_num_threads = 1
model = onnxruntime.InferenceSession(os.environ["MODEL"], settings)
app = FastAPI()

store = Path(os.environ["STORE"])
database, one_writer = sqlite3.connect(store / "db", check_same_thread=False), threading.Lock()
database.execute("PRAGMA journal_mode = WAL")
database.execute("PRAGMA synchronous = FULL")
database.execute("CREATE TABLE pictures (id TEXT PRIMARY KEY, md5 TEXT)")
database.execute("CREATE TABLE findings (picture TEXT, label INTEGER, score REAL, box TEXT)")
database.execute("CREATE INDEX findings_by_label ON findings (label, score)")

strides = np.concatenate([np.full(((SIZE // it) ** 2, 1), it) for it in (8, 16, 32)])
grid = np.concatenate([np.indices((SIZE // it,) * 2)[::-1].reshape(2, -1).T for it in (8, 16, 32)])


def letterbox(picture: cv2.typing.MatLike, ratio: float) -> NDArray[np.float32]:
    fitted = cv2.resize(picture, None, fx=ratio, fy=ratio)
    below, right = (SIZE - side for side in fitted.shape[:2])
    square = cv2.copyMakeBorder(fitted, 0, below, 0, right, cv2.BORDER_CONSTANT, value=(114,) * 3)
    return np.ascontiguousarray(square.transpose(2, 0, 1)[np.newaxis], dtype=np.float32)


def detect(content: bytes) -> list[dict[str, object]]:
    picture = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR)
    assert picture is not None
    ratio = SIZE / max(picture.shape[:2])
    ((output,),) = model.run(None, {"images": letterbox(picture, ratio)})
    chosen = np.flatnonzero(output[:, 4] > THRESHOLD)
    output, scale = output[chosen], strides[chosen] / ratio
    extent = np.exp(output[:, 2:4]) * scale
    boxes = np.column_stack([(output[:, :2] + grid[chosen]) * scale - extent / 2, extent]).tolist()
    labels = output[:, 5:].argmax(axis=1).tolist()
    scores = (output[:, 4] * output[:, 5:].max(axis=1)).tolist()
    best = cv2.dnn.NMSBoxesBatched(boxes, scores, labels, THRESHOLD, OVERLAP)
    return [{"label": labels[it], "score": scores[it], "box": boxes[it]} for it in best]


@app.post("/1/process/camera")
def process(file: UploadFile) -> list[dict[str, object]]:
    return detect(file.file.read())


@app.post("/1/stored/camera")
def store_and_process(file: UploadFile) -> list[dict[str, object]]:
    content, name = file.file.read(), uuid.uuid4().hex
    with (store / name).open("wb") as copy:
        copy.write(content)
        copy.flush()
        os.fdatasync(copy)
    md5, findings = hashlib.md5(content).hexdigest(), detect(content)
    rows = [(name, it["label"], it["score"], json.dumps(it["box"])) for it in findings]
    with one_writer, database:
        database.execute("INSERT INTO pictures VALUES (?, ?)", (name, md5))
        database.executemany("INSERT INTO findings VALUES (?, ?, ?, ?)", rows)
    return findings
