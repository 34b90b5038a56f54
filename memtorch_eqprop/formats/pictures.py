"""Image files of any size and depth."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from sys import byteorder
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from memtorch_eqprop._errors import InputError, warn

SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".pbm", ".pgm", ".ppm", ".pnm"),
)
MAX_PIXELS = 80_000_000  # in one file
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_FULL = 65535  # white, in 16 bits
_OTHER_ORDER = {"B": "L", "L": "B", "N": "B" if byteorder == "little" else "L"}


def find_pictures(root: Path) -> tuple[list[Path], list[Path]]:
    """Returns the images in or below `root`, and the other files and the empty folders.

    Hidden files are skipped. A single file counts as an image whatever its name.
    """
    if not root.exists():
        raise InputError(f"There is no folder {root}. Check the path.")
    if root.is_file() and _is_picture(root):
        return [root], []
    pictures: list[Path] = []
    others: list[Path] = []
    for path in _files(root, ()) if root.is_dir() else ():
        is_picture = path.suffix.lower() in SUFFIXES and not path.is_dir()
        (pictures if is_picture else others).append(path)
    if not pictures:
        raise InputError(
            f"{root} holds no images ({', '.join(SUFFIXES)}). Give a folder with a subfolder for "
            "each class, or use --config table for a table."
        )
    return pictures, others


def _is_picture(path: Path) -> bool:
    try:
        return path.suffix.lower() in SUFFIXES or bool(picture_size(path))
    except InputError:
        return False


def _files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back up
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    litter = ("__MACOSX", "Thumbs.db", "desktop.ini")
    entries = [e for e in entries if not e.name.startswith(".") and e.name not in litter]
    if not entries:
        yield folder
    for entry in entries:
        yield from _files(entry, (*above, folder.resolve())) if entry.is_dir() else [entry]


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = InputError(f"{path} is over the limit of {MAX_PIXELS:,} pixels. Shrink it.")
    try:
        # Given a path, Pillow maps a raw TIFF into memory, which scrambles a rotated one.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as f, Image.open(f) as image:
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception:  # each decoder raises its own kinds
        raise InputError(
            f"{path} is damaged, or no image that can be read. Save it again as PNG, or remove it."
        ) from None


def picture_size(path: Path) -> tuple[int, int]:
    """Returns the height and width, once the image is upright."""
    with _opened(path) as image:
        turned = image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation, 1) > 4
        return image.size if turned else image.size[::-1]


def read_picture(path: Path, size: tuple[int, int], scaled: bool = True) -> np.ndarray:
    """Reads an image upright, white where it is transparent, and stretched to (height, width).

    Returns:
        Red, green and blue from 0 to 1, of shape (3, height, width). Without `scaled`, floats
        and 32-bit numbers may lie outside that range.
    """
    with _opened(path) as stored:
        # A camera's second frame is a preview, or the view of the other eye.
        several = getattr(stored, "is_animated", False) and stored.format != "MPO"
        planes = _deep_planes(stored, path)
        if planes is None:
            pixels = _shallow(ImageOps.exif_transpose(stored), size)
        elif scaled and not ((planes >= 0) & (planes <= 1)).all():
            raise InputError(
                f"{path} has values beyond 16 bits, or floats beyond 0 to 1. Rescale it."
            )
        else:
            pixels = np.stack([_resized(Image.fromarray(plane), size) for plane in planes])
    if several:
        warn(
            f"Only the first frame is read of the images in {path.parent} that have several. To "
            "use the others, save each as a file of its own."
        )
    return pixels.repeat(3 // len(pixels), 0)


def _resized(image: Image.Image, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(image.resize(size[::-1], Image.Resampling.BILINEAR), np.float32)


def _shallow(image: Image.Image, size: tuple[int, int]) -> np.ndarray:
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return _resized(image.convert("RGB"), size).transpose(2, 0, 1) / 255


def _deep_planes(image: Any, path: Path) -> np.ndarray | None:
    """Returns an image of more than 8 bits as (1 or 3, height, width), where white is 1.

    Pillow's own conversions would clip its grey at 255, and keep 8 bits of its colours.
    """
    tags = getattr(image, "tag_v2", {})
    bits = max(tags.get(ExifTags.Base.BitsPerSample, [0]))
    planar = tags.get(ExifTags.Base.PlanarConfiguration) == 2
    tile: Any = next(iter(image.tile), None)
    packing = _packing(tile) if tile else ""
    if image.mode.startswith(("I", "F")):
        levels = np.asarray(ImageOps.exif_transpose(image))[..., None]
        full = 1 if image.mode == "F" else 4095 if bits == 12 else _FULL
    elif packing == "RGB" and tile.codec_name.startswith("ppm") and tile.args[-1] > 255:
        levels, full = _netpbm_levels(path, tile, image.size), tile.args[-1]
    elif packing == "LA;16B":
        levels, full = np.ascontiguousarray(_unpacked(path, "RGBA")).view(">u2"), _FULL
    elif packing[:-1] in ("RGB;16", "RGBA;16", "RGBX;16") and not planar:
        # Pillow keeps the high byte of each value. Told the other byte order, it keeps the low one.
        low = _unpacked(path, packing[:-1] + _OTHER_ORDER[packing[-1]])
        levels, full = _unpacked(path, packing).astype(np.uint16) * 256 + low, _FULL
    elif bits > 8:
        raise InputError(
            f"{path} has {bits} bits in a layout of which only 8 could be read. Save it as a PNG, "
            "or as a TIFF with its red, green and blue interleaved."
        )
    else:
        return None
    planes = levels.astype(np.float32, order="C").transpose(2, 0, 1) / full
    if tags.get(ExifTags.Base.PhotometricInterpretation) == 0:  # white is zero
        planes = 1 - planes
    if len(planes) in (2, 4):
        planes = 1 - (1 - planes[:-1]) * planes[-1]
    elif "transparency" in image.info:
        planes[:, (levels == image.info["transparency"]).all(2)] = 1
    return planes


def _packing(tile: Any) -> str:
    """Returns what Pillow calls the raw mode: how the file lays out a pixel's bytes."""
    return str(tile.args[0] if isinstance(tile.args, tuple) and tile.args else tile.args)


def _unpacked(path: Path, packing: str) -> np.ndarray:
    """Returns the upright image's bytes, (height, width, bands), decoded with this raw mode."""
    image: Any
    with _opened(path) as image:
        image.tile = [
            tile._replace(args=packing if isinstance(tile.args, str) else (packing, *tile.args[1:]))
            for tile in image.tile
        ]
        return np.asarray(ImageOps.exif_transpose(image))


def _netpbm_levels(path: Path, tile: Any, size: tuple[int, int]) -> np.ndarray:
    content, count = path.read_bytes()[tile.offset :], size[0] * size[1] * 3
    if tile.codec_name == "ppm_plain":
        levels = np.array(re.sub(rb"#.*", b"", content).split()[:count], np.uint16)
    else:
        levels = np.frombuffer(content, ">u2", count)
    return levels.reshape(size[1], size[0], 3)
