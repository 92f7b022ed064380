"""Prints an export's boxes as another library reads them: read_dataset.py yolo|coco FOLDER."""

import contextlib
import json
import sys
from pathlib import Path

FORMAT, FOLDER = sys.argv[1], Path(sys.argv[2])


def yolo(part):
    import supervision

    dataset = supervision.DetectionDataset.from_yolo(
        str(FOLDER / "images" / part), str(FOLDER / "labels" / part), str(FOLDER / "data.yaml")
    )
    for path, _, found in dataset:
        boxes = zip(found.class_id, found.xyxy.round().astype(int).tolist(), strict=True)
        yield Path(path).name, [[dataset.classes[index], *box] for index, box in boxes]


def coco(part):
    from pycocotools.coco import COCO

    dataset = COCO(FOLDER / "annotations" / f"instances_{part}.json")

    def label(annotation):
        x, y, width, height = annotation["bbox"]
        return [dataset.cats[annotation["category_id"]]["name"], x, y, x + width, y + height]

    for number, image in dataset.imgs.items():
        yield image["file_name"], [label(it) for it in dataset.imgToAnns[number]]


read = {"yolo": yolo, "coco": coco}[FORMAT]
with contextlib.redirect_stdout(sys.stderr):
    labels = {f"{part}/{name}": boxes for part in ("train", "val") for name, boxes in read(part)}
print(json.dumps(labels))
