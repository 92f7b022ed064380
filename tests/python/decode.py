"""Decodes pictures with Pillow, upright and as 8-bit RGB: decode.py OUT_DIR FILE..."""

import sys

import numpy as np
from PIL import Image, ImageOps

for number, path in enumerate(sys.argv[2:]):
    picture = Image.open(path)
    # Pillow hands the decoder one block at a time, which arithmetic coding cannot take.
    picture.decodermaxblock = 1 << 30
    picture = ImageOps.exif_transpose(picture)
    if picture.mode.startswith("I"):
        picture = Image.fromarray((np.asarray(picture) / 257).round().astype(np.uint8))
    picture.convert("RGB").save(f"{sys.argv[1]}/{number:04}.bmp")
