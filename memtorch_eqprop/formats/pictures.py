"""Image files of any size and depth, and folders that sort them into classes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps

from memtorch_eqprop._errors import InputError

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
MAX_PIXELS = 80_000_000  # in one file
_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLITS |= dict.fromkeys(("val", "valid", "validation"), "val")


class Picture(NamedTuple):
    path: Path
    label: str | None  # the name of its class's folder
    split: str | None  # train, val or test, if the folders say so


def find_pictures(root: Path) -> tuple[list[Picture], list[Path]]:
    """Returns the images in or below `root`, and the other files. Hidden files are skipped."""
    if not root.exists():
        raise InputError(f"There is no folder {root}. Check the path.")
    files = [root] if root.is_file() else list(_files(root, ()))
    pictures, others = [], []
    for path in files:
        if path.suffix.lower() not in SUFFIXES:
            others.append(path)
            continue
        folders = path.relative_to(root).parts[:-1]
        split = _SPLITS.get(folders[0].lower()) if folders else None
        # A folder of that name with images right inside is a class, such as trains among vehicles.
        split = split if len(folders) > 1 else None
        pictures.append(Picture(path, folders[bool(split)] if folders else None, split))
    if not pictures:
        raise InputError(
            f"{root} holds no images ({', '.join(SUFFIXES)}). Give a folder with a subfolder for "
            "each class, or use --config table for a table."
        )
    return pictures, others


def _files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back up
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    for entry in entries:
        if entry.name.startswith(".") or entry.name in ("__MACOSX", "Thumbs.db", "desktop.ini"):
            continue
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
        raise InputError(f"{path} is damaged, or no image. Save it again, or remove it.") from None


def picture_size(path: Path) -> tuple[int, int]:
    """Returns the height and width, once the image is upright."""
    with _opened(path) as image:
        turned = image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation, 1) > 4
        return image.size if turned else image.size[::-1]


def read_picture(path: Path, size: tuple[int, int]) -> np.ndarray:
    """Reads an image upright, white where it is transparent, and stretched to (height, width).

    Returns:
        Red, green and blue from 0 to 1, of shape (3, height, width).
    """
    with _opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith(("I", "F")):  # converting these would clip them at 255
            grey = np.asarray(image, np.float32) / (1 if image.mode == "F" else 65535)
            if not ((grey >= 0) & (grey <= 1)).all():
                raise InputError(
                    f"{path} has values beyond 16 bits, or floats beyond 0 to 1. Rescale it."
                )
            small = Image.fromarray(grey).resize(size[::-1], Image.Resampling.BILINEAR)
            return np.stack([np.asarray(small)] * 3)
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        small = image.convert("RGB").resize(size[::-1], Image.Resampling.BILINEAR)
        return np.asarray(small, np.float32).transpose(2, 0, 1) / 255
