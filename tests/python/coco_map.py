"""Posts the COCO pictures to a gateway and prints the mAP of what comes back."""

import argparse
import io
from pathlib import Path

import httpx
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


def mean_average_precision(truth, results):
    evaluation = COCOeval(truth, truth.loadRes(results), "bbox")
    evaluation.evaluate()
    evaluation.accumulate()
    evaluation.summarize()
    return evaluation.stats[0]


def enlarged(path):
    """The picture at the largest size that fits 1920x1080, and by how much it grew."""
    picture = Image.open(path).convert("RGB")
    scale = min(1920 / picture.width, 1080 / picture.height)
    size = (round(picture.width * scale), round(picture.height * scale))
    jpeg = io.BytesIO()
    picture.resize(size, Image.Resampling.BICUBIC).save(jpeg, "JPEG", quality=90)
    return jpeg.getvalue(), scale


def gateway_results(client, subject, folder, truth, enlarge=False):
    categories = {it["name"].replace(" ", "_"): it["id"] for it in truth.cats.values()}
    for image in truth.imgs.values():
        path = folder / "images" / image["file_name"]
        jpeg, scale = enlarged(path) if enlarge else (path.read_bytes(), 1)
        reply = client.post(f"/1/process/{subject}", files={"file": jpeg}).raise_for_status()
        for detection in reply.json()["detections"]:
            for found in detection["app_data"]:
                x0, y0, x1, y1 = (found["box"][it] / scale for it in ("x0", "y0", "x1", "y1"))
                yield {
                    "image_id": image["id"],
                    "category_id": categories[detection["subject_uid"]],
                    "bbox": [x0, y0, x1 - x0, y1 - y0],
                    "score": found["probability"],
                }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("url")
    parser.add_argument("key")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--enlarge", action="store_true")
    args = parser.parse_args()
    truth = COCO(args.folder / "instances.json")
    client = httpx.Client(base_url=args.url, auth=("", args.key), timeout=120)
    results = list(gateway_results(client, "camera", args.folder, truth, args.enlarge))
    print(mean_average_precision(truth, results))
