"""Images, as grey levels."""

from pathlib import Path
from typing import Any

import numpy as np

from rrmd_jax.io.limits import MAX_PIXELS, require_memory
from rrmd_jax.io.messages import InputError, opening
from rrmd_jax.io.table import Table, from_array

# Named, because Pillow would hand some other formats (EPS) to an interpreter.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_LUMA = (299, 587, 114)  # ITU-R BT.601, in thousandths, so that a grey pixel stays exact.


def read(path: Path, frame: str | None, source: str) -> Table:
    from PIL import Image, ImageOps

    too_large = f"{source} has over {MAX_PIXELS:,} pixels, the limit. Crop it or scale it down."
    with opening(source, "image"), path.open("rb") as file:
        try:
            image = Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError:
            raise InputError(too_large) from None
        except Image.UnidentifiedImageError:
            raise InputError(
                f"{source} is damaged, or not one of {', '.join(_FORMATS)}. Save it as PNG."
            ) from None
        _seek(image, frame, path)
        if image.width * image.height > MAX_PIXELS:
            raise InputError(too_large)
        size = f"{image.height} × {image.width}"
        require_memory(40 * image.width * image.height, f"{source}: reading {size} pixels")
        if image.format == "TIFF" and _stored_pixels(image) < image.width * image.height:
            raise ValueError(f"it is too small for {size} pixels")  # Pillow would leave them black.
        deep = any(";16" in str(tile[3]) for tile in image.tile) and len(image.getbands()) > 1
        notes = ["kept 8 of each channel's 16 bits (plain grey keeps all)"] if deep else []
        if image.getexif().get(0x0112, 1) != 1:
            notes.append("turned upright, as its EXIF orientation says")
        ImageOps.exif_transpose(image, in_place=True)
        grey = _grey(image, notes)
    table = from_array(source, grey, notes)
    table.require(
        lambda level: (level >= 0) & (level <= 1),
        "is not a grey level from 0 to 1. Rescale the image, or save its numbers as .npy.",
    )
    return table


def _seek(image: Any, frame: str | None, path: Path) -> None:
    # A phone's JPEG (MPO) carries previews and depth maps after the photograph.
    frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    if frame is None and frames == 1:
        return
    if frame is None or not frame.isdecimal() or not 1 <= int(frame) <= frames:
        raise InputError(f"{path} has frames 1 to {frames}. Name one, as in {path}:1.")
    image.seek(int(frame) - 1)


def _stored_pixels(image: Any) -> int:
    boxes = (tile[1] for tile in image.tile)
    return sum((right - left) * (bottom - top) for left, top, right, bottom in boxes)


def _grey(image: Any, notes: list[str]) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        notes.append("grey levels divided by 65535")
        return np.asarray(image) / 65535
    pixels = np.asarray(image.convert("RGBA"))
    if np.any(pixels[..., 1:3] != pixels[..., :1]):
        notes.append("colours turned to grey levels from 0 to 1")
    else:
        notes.append("grey levels divided by 255")
    grey = sum(np.int32(weight) * pixels[..., i] for i, weight in enumerate(_LUMA)) / 255000
    if pixels[..., 3].min() < 255:
        notes.append("transparent parts laid over white")
        return 1 - pixels[..., 3] / 255 * (1 - grey)
    return np.asarray(grey)
