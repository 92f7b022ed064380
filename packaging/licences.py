"""Prints the licences of all that the package holds: licences.py TARGET ONNXRUNTIME_WHEEL."""

import json
import subprocess
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

PREAMBLE = """\
camgate is under the Apache License 2.0 (/usr/share/common-licenses/Apache-2.0).
So are the models: YOLOX-Nano is by Megvii, and DINOv2-small by Meta.
The sample pictures come from scikit-image: astronaut.png is NASA's and in the public domain;
chelsea.png (Stefan van der Walt) and coffee.png (Rachel Michetti) are CC0.
This software is based in part on the work of the Independent JPEG Group.
FFmpeg is not included; the system's own libraries are used."""


def crate_licences(target: str) -> dict[str, list[str]]:
    """Each distinct text, with the crates that are under it."""
    command = ["cargo", "metadata", "--locked", "--format-version=1", f"--filter-platform={target}"]
    texts = defaultdict(list)
    for crate in json.loads(subprocess.check_output(command))["packages"]:
        folder = Path(crate["manifest_path"]).parent
        patterns = ("LICEN[SC]E*", "COPYING*", "NOTICE*", "libjpeg-turbo/LICENSE.md")
        files = sorted(it for pattern in patterns for it in folder.glob(pattern) if it.is_file())
        for text in [it.read_text(errors="replace") for it in files] or [crate["license"]]:
            texts[text].append(f"{crate['name']} {crate['version']}")
    return texts


if __name__ == "__main__":
    print(PREAMBLE)
    with zipfile.ZipFile(sys.argv[2]) as wheel:
        for name in ("LICENSE", "ThirdPartyNotices.txt"):
            print(f"\n==== ONNX Runtime: {name}\n\n{wheel.read(f'onnxruntime/{name}').decode()}")
    for text, crates in crate_licences(sys.argv[1]).items():
        print(f"\n==== {', '.join(crates)}\n\n{text}")
