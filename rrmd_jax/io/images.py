"""Images: whole-numbered pixels as grey levels, and those of a float TIFF as they are."""

import logging
from dataclasses import replace
from typing import IO, Any

import numpy as np

from rrmd_jax.io.cells import is_whole
from rrmd_jax.io.frame import Declared
from rrmd_jax.io.limits import MAX_PIXELS, require_shape
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.request import Request
from rrmd_jax.io.table import Table, from_array

# Named, because Pillow would hand some other formats (EPS) to an interpreter.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_ORIENTATION, _SAMPLE_FORMAT = 0x0112, 0x0153
_UNSIGNED, _SIGNED = (1,), (2,)
_LUMA = (299, 587, 114)  # ITU-R BT.601, in thousandths, so that a grey pixel stays exact.


def read(request: Request) -> Declared:
    with request.open() as file:
        if page := _tiff_page(file, request):
            shape, load = (page.imagelength, page.imagewidth), _tiff_numbers
        else:
            image = _image(file, request)
            shape, load = (image.height, image.width), _pixels
            # Orientations 5 to 8 are quarter turns. A PNG would be decoded to find its own.
            if image.format != "PNG" and image.getexif().get(_ORIENTATION, 1) > 4:
                shape = shape[::-1]
    if shape[0] * shape[1] > MAX_PIXELS:
        raise _too_large(request)
    whole = replace(request, variable=request.part, part=None)
    return Declared(whole, shape, lambda: load(request, whole.source), 40)


def _too_large(request: Request) -> InputError:
    return InputError(
        f"{request.path} has over {MAX_PIXELS:,} pixels, the limit. Crop it or scale it down."
    )


def _frame(request: Request, frames: int) -> int:
    frame, path = request.part or "1" * (frames == 1), request.path
    if not is_whole(frame) or not 1 <= int(frame) <= frames:
        raise InputError(f"{path} has frames 1 to {frames}. Name one, as in {path}:1.")
    return int(frame) - 1


def _tiff_page(file: IO[bytes], request: Request) -> Any:
    """The wanted page of a TIFF whose numbers Pillow cannot read, or else None."""
    if file.read(2) not in (b"II", b"MM"):
        return None
    import tifffile

    # It logs what it finds odd in a file, where an error says enough.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    file.seek(0)
    pages = tifffile.TiffFile(file).pages
    page = pages[_frame(request, len(pages))].aspage()
    return None if page.dtype is None or _suits_pillow(page) else page


def _suits_pillow(page: Any) -> bool:
    """It knows more kinds of compression, so it gets all that it reads rightly."""
    kind = page.dtype.name
    if kind in ("bool", "uint8", "uint16"):
        return True
    if page.samplesperpixel != 1 or kind not in ("int8", "int16", "int32", "uint32", "float32"):
        return False
    # It swaps the bytes of a compressed big-endian file twice, and has no big-endian uint32.
    is_swapped = page.parent.byteorder == ">" and kind != "int8"
    return not is_swapped or (page.compression == 1 and kind != "uint32")


def _tiff_numbers(request: Request, source: str) -> Table:
    from tifffile import TIFF

    with request.open() as file:
        page = _tiff_page(file, request)
        for shape in (page.shape, page.chunks):
            require_shape(source, shape, entry_bytes=40)
        if not all(page.databytecounts) or len(page.dataoffsets) < np.prod(page.chunked):
            raise ValueError("some of its pixels are missing")  # tifffile would fill them in.
        if page.tags.valueof(_ORIENTATION, 1) != 1 or page.samplesperpixel not in (1, 3):
            raise InputError(f"{source} is turned, or neither grey nor RGB. Save it as .npy.")
        if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
            raise InputError(
                f"{source} needs a decoder that is not installed. Run pip install imagecodecs, or "
                "save it without compression."
            )
        pixels = page.asarray(maxworkers=1)
    notes = []
    if pixels.dtype.kind in "iu":
        pixels = _levels(pixels, notes)
    if page.samplesperpixel == 1:
        return from_array(source, pixels, notes)
    grey = np.moveaxis(pixels, page.axes.index("S"), -1) @ np.divide(_LUMA, 1000)
    return from_array(source, grey, [*notes, "colours turned to grey levels"])


def _image(file: IO[bytes], request: Request) -> Any:
    from PIL import Image

    try:
        image = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise _too_large(request) from None
    except Image.UnidentifiedImageError:
        raise InputError(
            f"{request.path} is damaged, or not one of {', '.join(_FORMATS)}. Save it as PNG."
        ) from None
    # A phone's JPEG (MPO) carries previews and depth maps after the photograph.
    image.seek(_frame(request, 1 if image.format == "MPO" else getattr(image, "n_frames", 1)))
    return image


def _pixels(request: Request, source: str) -> Table:
    from PIL import ImageOps

    with request.open() as file:
        image = _image(file, request)
        if image.format == "TIFF" and _stored_pixels(image) < image.width * image.height:
            # Pillow would leave them black.
            raise ValueError(f"it is too small for {image.height} × {image.width} pixels")
        deep = any(";16" in str(tile[3]) for tile in image.tile) and len(image.getbands()) > 1
        notes = ["kept 8 of each channel's 16 bits (plain grey keeps all)"] if deep else []
        if image.getexif().get(_ORIENTATION, 1) != 1:
            notes.append("turned upright, as its EXIF orientation says")
        signs = image.tag_v2.get(_SAMPLE_FORMAT, _UNSIGNED) if image.format == "TIFF" else None
        ImageOps.exif_transpose(image, in_place=True)
        return from_array(source, _grey(image, signs, notes), notes)


def _stored_pixels(image: Any) -> int:
    boxes = (tile[1] for tile in image.tile)
    return sum((right - left) * (bottom - top) for left, top, right, bottom in boxes)


def _levels(pixels: np.ndarray, notes: list[str]) -> np.ndarray:
    white = 255 if pixels.itemsize == 1 else 65535
    notes.append(f"grey levels divided by {white}")
    return pixels / white


def _grey(image: Any, signs: tuple[int, ...] | None, notes: list[str]) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    # Pillow takes 8 bits for unsigned and 32 for signed, whatever a TIFF says.
    if image.mode == "L" and signs == _SIGNED:
        return _levels(np.asarray(image).view(np.int8), notes)
    if image.mode == "I" and signs == _UNSIGNED:
        return _levels(np.asarray(image).view(np.uint32), notes)
    if image.mode.startswith("I"):
        return _levels(np.asarray(image), notes)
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
