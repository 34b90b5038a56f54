"""A user's own images, with a subfolder for each class."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number, warn
from memtorch_eqprop.data.examples import ExampleData
from memtorch_eqprop.data.roles import in_order
from memtorch_eqprop.data.splitting import keys_of
from memtorch_eqprop.formats.layout import Labelled, sort_out
from memtorch_eqprop.formats.pictures import LUMA, find_pictures, picture_size, read_picture
from memtorch_eqprop.formats.tables.names import listed

SIDE = 32  # the longer side that larger images shrink to by default
MAX_VALUES = 250_000_000  # images times pixels times three colours
UNLIKE = 3.5  # the ratio of contrasts beyond which later images are on another scale
VARIANCE = 50  # summed over all pixels, so that one learning rate suits images of any size


class FolderData(ExampleData):
    """Images of any size, in a subfolder for each class.

    Args:
        path: The folder. It may hold train, val and test folders, each with the classes inside.
        size: The height and width that the images are stretched to; null for their usual shape,
            with at most 32 pixels on the longer side.
        colour: Whether to keep colours; null to do so if any training image has some.
        validation_share: The share of the images that is held out, unless there is a val folder.
        test_share: The share that is held out for the test, unless there is a test folder.
        batch_size: Images per weight update.
    """

    noun = "images"

    def __init__(
        self,
        path: str | None = None,
        size: tuple[int, int] | None = None,
        colour: bool | None = None,
        validation_share: float = 0.1,
        test_share: float = 0.2,
        batch_size: int = 16,
    ) -> None:
        super().__init__(path, validation_share, test_share, batch_size)
        for side in size or ():
            check_number("data.size", side, 1, 1024, whole=True)
        self.size, self.colour = size, colour

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.fitted()["shape"])

    @property
    def classes(self) -> int:
        return len(self.fitted()["labels"])

    def read(self, path: Path, stage: str) -> tuple[Tensor, Tensor]:
        pictures, others = find_pictures(path)
        self.say(f"{path}: {len(pictures):,} images.")
        if others:
            self.say(f"Skipped as no images: {listed((p.relative_to(path) for p in others), 5)}.")
        size = self._stored_size() if self.encoding else self.size or _usual_size(pictures)
        if len(pictures) * 3 * math.prod(size) > MAX_VALUES:
            raise InputError(
                f"{len(pictures):,} images of {size[0]}x{size[1]} pixels are over the limit of "
                f"{MAX_VALUES // 3:,} pixels. Use fewer images, or a smaller --data.size."
            )
        predicts = stage == "predict" and self.encoding
        sorted_out = [] if predicts else sort_out(path, pictures, self.encoding.get("labels", ()))
        labels = [] if predicts else self._labels(path, sorted_out)
        pixels = np.empty((len(pictures), 3, *size), np.float32)
        for place, picture in enumerate(pictures):
            pixels[place] = read_picture(picture, size)
        self.names = {"file": list(map(str, pictures))}
        if predicts:
            return self._scaled(pixels), torch.zeros(len(pixels))

        numbers = {label: number for number, label in enumerate(labels)}
        targets = np.array([numbers[str(picture.label)] for picture in sorted_out])
        splits = np.array([picture.split or "train" for picture in sorted_out])
        keys = keys_of(image.tobytes() for image in pixels)
        train = self.assign(keys, targets, stage, splits)
        if not self.encoding:
            if absent := [name for n, name in enumerate(labels) if n not in targets[train]]:
                raise InputError(
                    f"{path} has no training images of {listed(absent)} that are not in another "
                    "class too. Add some, or remove those folders."
                )
            self._fit(pixels[train], labels)
        return self._scaled(pixels), torch.from_numpy(targets)

    def _stored_size(self) -> tuple[int, int]:
        channels, height, width = self.encoding["shape"]
        if tuple(self.size or (height, width)) != (height, width):
            raise InputError(f"The checkpoint has data.size [{height}, {width}]. Keep that value.")
        if self.colour not in (None, channels == 3):
            raise InputError(f"The checkpoint has data.colour {channels == 3}. Keep that value.")
        return height, width

    def _labels(self, path: Path, pictures: list[Labelled]) -> list[str]:
        divided = any(picture.split == "train" for picture in pictures)
        for picture in pictures:
            if picture.label is None or (divided and picture.split is None):
                within = " within train or test" if divided or picture.split else ""
                reserved = f" A class cannot be called {picture.path.parent.name}."
                raise InputError(
                    f"{picture.path} is in no class's folder{within}. Move it into one, or use "
                    f"predict for images without a class.{reserved if picture.split else ''}"
                )
        counts = Counter(str(picture.label) for picture in pictures)
        if self.encoding:
            known: list[str] = self.encoding["labels"]
            if new := [label for label in counts if label not in known]:
                raise InputError(
                    f"{path} has classes that the checkpoint does not know: {listed(new)}. It "
                    f"knows {listed(known)}. Rename or remove those folders."
                )
            return known
        if len(counts) < 2:
            raise InputError(
                f"The images in {path} are all in {listed(counts)}. Give a folder that has a "
                "subfolder for each of two or more classes."
            )
        labels = in_order(list(counts))
        self.say(f"{len(labels)} classes: {listed(f'{n} ({counts[n]:,})' for n in labels)}.")
        return labels

    def _fit(self, pixels: np.ndarray, labels: list[str]) -> None:
        colour = bool(np.ptp(pixels, axis=1).max() > 0) if self.colour is None else self.colour
        pixels = pixels if colour else _grey(pixels)
        mean = pixels.mean((0, 2, 3), np.float64)
        spread = math.sqrt(np.square(pixels - mean.astype(np.float32)[:, None, None]).mean())
        if not np.ptp(pixels, axis=0).any():
            raise InputError(f"The training images in {self.path} are all alike. Check the files.")
        self.encoding = {
            "shape": list(pixels.shape[1:]),
            "labels": labels,
            "mean": mean.tolist(),
            "gain": _deviation(pixels) / spread,
        }
        height, width = pixels.shape[2:]
        self.say(f"Each is taken as {height}x{width} pixels, in {'colour' if colour else 'grey'}.")

    def _scaled(self, pixels: np.ndarray) -> Tensor:
        pixels = pixels if self.encoding["shape"][0] == 3 else _grey(pixels)
        mean = torch.tensor(self.encoding["mean"])[:, None, None]
        scaled = torch.from_numpy(pixels).sub_(mean).mul_(self.encoding["gain"])
        contrast = float(scaled.var((0, 2, 3), correction=0).mean().sqrt()) / _deviation(pixels)
        if not 1 / UNLIKE < contrast < UNLIKE:
            warn(
                f"The images in {self.path} have {contrast:.2g} times the contrast of those in "
                "training. Check that they fill their range, as 12 bits in a file of 16 do not."
            )
        return scaled


def _deviation(pixels: np.ndarray) -> float:
    """Returns the deviation that the training images are scaled to."""
    return min(1, math.sqrt(VARIANCE / pixels[0].size))


def _grey(pixels: np.ndarray) -> np.ndarray:
    return np.einsum("nchw,c->nhw", pixels, LUMA)[:, None]


def _usual_size(pictures: list[Path]) -> tuple[int, int]:
    sizes = np.median([picture_size(picture) for picture in pictures], 0)
    height, width = (max(round(side * min(1, SIDE / sizes.max())), 1) for side in sizes)
    return height, width
