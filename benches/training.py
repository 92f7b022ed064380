"""Trains on each set in parts/ of the test data, and scores the model on that set's test/.

A set is a folder with train/ and test/. The names of some sets may be given, to run only those.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from typing import Any

import cv2
import numpy as np
from rig import CAMGATE, KEY, TEST_DATA, Daemon, report, scratch

Picture = cv2.typing.MatLike


def run(daemon: Daemon, *words: str | Path) -> str:
    variables = {**os.environ, "CAMGATE_ADMIN_KEY": KEY}
    command = [CAMGATE, *words, f"--url={daemon.url}"]
    return subprocess.check_output(command, env=variables, stderr=subprocess.DEVNULL, text=True)


def figures(scored: dict[str, Any]) -> str:
    rates = [(name, scored[name]) for name in ("escapes", "false_rejects") if scored[name]]
    shares = [(name, scored[name]) for name in ("auroc", "accuracy", "ap50") if scored[name]]
    words = [f"{name} {share:.3f}" for name, share in shares]
    return ", ".join(words + [f"{name} {it['count']} of {it['of']}" for name, it in rates])


def train(daemon: Daemon, name: str, folder: Path) -> dict[str, Any]:
    """Returns the report of the training."""
    seconds, megabytes, began = daemon.cpu_seconds(), daemon.megabytes("VmRSS"), time.monotonic()
    run(daemon, "train", folder, "--name", name)
    waited, seconds = time.monotonic() - began, daemon.cpu_seconds() - seconds
    peak = daemon.megabytes() - megabytes
    report(f"{name}: training", f"{waited:.0f} s, {seconds:.0f} processor s, {peak:.0f} MB more")
    size = len(daemon.http.get(f"/1/models/{name}/versions/1/export").content)
    report(f"{name}: exported", f"{size / 1e6:.1f} MB")
    held_out: dict[str, Any] = daemon.get(f"/1/models/{name}/versions/1/report")
    report(f"{name}: its own report", figures(held_out))
    return held_out


def score(daemon: Daemon, name: str, folder: Path) -> None:
    scored = json.loads(run(daemon, "models", "score", name, "--on", folder, "--json"))
    report(f"{name}: on test/", figures(scored))


def give_camera(daemon: Daemon, camera: str, model: str) -> None:
    daemon.post("/1/subjects", json={"name": camera})
    daemon.post(
        "/1/applications", json={"name": camera, "model_id": model, "input_subjects": [camera]}
    )


def milliseconds(daemon: Daemon, camera: str, pictures: list[Path]) -> float:
    """From the upload to the reply, with everything stored."""
    times = []
    for picture in pictures[:40]:
        content, began = picture.read_bytes(), time.monotonic()
        daemon.post(f"/1/process/{camera}", content=content)
        times.append(time.monotonic() - began)
    return median(times) * 1e3


def labels(daemon: Daemon, name: str, pictures: Iterable[Picture]) -> list[str | None]:
    def label(picture: Picture) -> str | None:
        content = cv2.imencode(".png", picture)[1].tobytes()
        findings = daemon.post(f"/1/models/{name}/try", content=content)["findings"]
        return findings[0]["label"] if findings else None

    return [label(picture) for picture in pictures]


def shifted(picture: Picture, number: int) -> Picture:
    """By 3%, in one of four directions."""
    (height, width), (x, y) = picture.shape[:2], [(1, 0), (0, 1), (-1, 0), (0, -1)][number % 4]
    move = np.array([[1, 0, 0.03 * x * width], [0, 1, 0.03 * y * height]]).round()
    return cv2.warpAffine(picture, move, (width, height), borderMode=cv2.BORDER_REPLICATE)


def emptied(picture: Picture, number: int) -> Picture:
    """The colour of its border, with a camera's noise."""
    ground = np.median(np.concatenate([picture[0], picture[-1], picture[:, 0]]), axis=0)
    noise = np.random.default_rng(number).normal(0, 2, picture.shape)
    return np.asarray((ground + noise).clip(0, 255), np.uint8)


CHANGES: dict[str, Callable[[Picture, int], Picture]] = {
    "shifted by 3%": shifted,
    "15% brighter": lambda picture, _: cv2.convertScaleAbs(picture, alpha=1.15),
    "taken away": emptied,
}


def read(paths: Iterable[Path]) -> list[Picture]:
    return [np.asarray(cv2.imread(str(path))) for path in paths]


def pictures_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix in (".jpg", ".png"))


def vary(daemon: Daemon, name: str, folder: Path) -> None:
    good = read(pictures_in(folder / "test/good"))
    for words, change in CHANGES.items():
        said = labels(daemon, name, (change(it, number) for number, it in enumerate(good)))
        report(f"{name}: good parts {words}", f"{said.count('good')} of {len(said)} pass")


def show_others(daemon: Daemon, name: str, folder: Path, task: str) -> None:
    others = [it for it in sorted(folder.parent.iterdir()) if it != folder]
    said = labels(daemon, name, read(it for other in others for it in pictures_in(other)[::15]))
    taken = said.count("good") if task == "good_or_bad" else len(said) - said.count(None)
    report(f"{name}: pictures of the other sets", f"{taken} of {len(said)} taken for its own")


def measure(folder: Path) -> None:
    name, pictures = folder.name, pictures_in(folder / "test")
    with scratch() as place, Daemon(place) as daemon:
        task = train(daemon, name, folder / "train")["task"]
        score(daemon, name, folder / "test")
        give_camera(daemon, "trained", name)
        give_camera(daemon, "usual", "yolox-nano")
        ours, usual = (milliseconds(daemon, it, pictures) for it in ("trained", "usual"))
        report(f"{name}: a result", f"{ours:.1f} ms; {usual:.1f} ms with the default model")
        show_others(daemon, name, folder, task)
        if task == "good_or_bad":
            vary(daemon, name, folder)
            (place / "alone").mkdir()
            (place / "alone/good").symlink_to(folder / "train/good")
            run(daemon, "train", place / "alone", "--name", f"{name}_from_good_alone")
            score(daemon, f"{name}_from_good_alone", folder / "test")


if __name__ == "__main__":
    assert TEST_DATA, "set CAMGATE_TEST_DATA to a folder that has parts/"
    for one in sorted((TEST_DATA / "parts").resolve().iterdir()):
        if one.name in sys.argv[1:] or not sys.argv[1:]:
            measure(one)
