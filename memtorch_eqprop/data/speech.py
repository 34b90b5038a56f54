"""Spoken words as sequences of frames."""

from functools import cached_property
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.sequences import SPLITS, SequenceData, Sequences
from memtorch_eqprop.data.sound_features import features_of
from memtorch_eqprop.formats.corpus import Recording, find_corpus, recordings_in
from memtorch_eqprop.ops.random import generator

QUIET = 0.3  # a frame is quiet below this share of the loudest frame's mean
TEST_SHARE = 0.3  # where the layout names no test set: the paper's 150 of 500
_PLACES = {"fsdd": ("fsdd",), "ti46": ("ti46", "ti20", "lyon_decimation_128")}
_SOURCES = {
    "fsdd": "the recordings folder of the Free Spoken Digit Dataset",
    "ti46": "the TI-46 corpus (LDC93S9, which needs a licence) or Oger's cochleagrams of it",
}


def find_speech(given: str | None, dataset: str = "fsdd") -> Path:
    root = data_root(given)
    for folder in sorted(root.iterdir()) if root.is_dir() else ():
        if folder.name.lower() in _PLACES[dataset]:
            return folder
    raise InputError(
        f"Put {_SOURCES[dataset]} in {root / dataset}, or give fit its folder as --data.path."
    )


class SpeechData(SequenceData):
    """Labelled recordings, each of one word.

    Args:
        dataset: fsdd, or ti46.
        root: Where data sets live; null for MEMTORCH_EQPROP_DATA, or else the user's cache.
        path: A folder of your own recordings instead. For predict, the file or folder to classify.
        features: lyon for cochleagrams, or mel.
        sample_rate: What the recordings are resampled to.
        frames: Stretch each recording to so many; null keeps their own lengths.
        test_speaker: Test on this speaker alone, and train on the others.
        validation_share: The share of the training recordings that is held out, unless there is
            a val folder.
        examples: Stop after presenting so many in all; null for no limit.
        spiking: Whether a channel is 1 above the recording's mean and otherwise 0.
        noise: The probability that a spike, or its absence, is flipped.
    """

    spikes_above = 0.0

    def __init__(
        self,
        dataset: Literal["fsdd", "ti46"] = "fsdd",
        root: str | None = None,
        path: str | None = None,
        features: Literal["lyon", "mel"] = "lyon",
        sample_rate: int = 8000,
        frames: int | None = 50,
        test_speaker: str | None = None,
        validation_share: float = 0.0,
        examples: int | None = None,
        spiking: bool = False,
        noise: float = 0.0,
    ) -> None:
        super().__init__(examples, spiking, noise)
        check_choice("data.dataset", dataset, _PLACES)
        check_choice("data.features", features, ("lyon", "mel"))
        check_number("data.sample_rate", sample_rate, 1000, 192_000, whole=True)
        if frames is not None:
            check_number("data.frames", frames, 1, 10_000, whole=True)
        check_number("data.validation_share", validation_share, 0, 0.9)
        self.dataset, self.root, self.path = dataset, root, path
        self.features, self.sample_rate, self.frames = features, sample_rate, frames
        self.test_speaker, self.validation_share = test_speaker, validation_share
        self._unlabelled = False

    def setup(self, stage: str) -> None:
        if (unlabelled := stage == "predict" and self.path is not None) != self._unlabelled:
            self._unlabelled = unlabelled
            for name in ("recordings", "splits"):
                vars(self).pop(name, None)
        super().setup(stage)

    @cached_property
    def recordings(self) -> list[Recording]:
        if self.path is None:
            folder = find_speech(self.root, self.dataset)
        else:
            folder = Path(self.path).expanduser()
        if self._unlabelled:
            return [Recording(path, "", test=True) for path in recordings_in(folder)]
        found = find_corpus(folder) if folder.is_dir() or not folder.exists() else []
        if len({recording.label for recording in found}) < 2:
            raise InputError(f"{folder} holds fewer than two classes. Give a folder with more.")
        if self.test_speaker is not None:
            speaker = self.test_speaker.lower()
            speakers = sorted({recording.speaker.lower() for recording in found} - {""})
            if not speakers:
                raise InputError(f"{folder} names no speakers. Call files LABEL_SPEAKER_1.wav.")
            check_choice("data.test_speaker", speaker, speakers)
            return [r._replace(test=r.speaker.lower() == speaker) for r in found]
        return found

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(sorted({recording.label for recording in self.recordings}))

    @cached_property
    def splits(self) -> dict[str, Sequences]:
        found, names = self.recordings, self.labels
        features = features_of([r.path for r in found], self.features, self.sample_rate)
        parts = list(map(self._shaped, features))
        labels = torch.tensor([names.index(recording.label) for recording in found])
        whole = Sequences(
            torch.nn.utils.rnn.pad_sequence(parts, batch_first=True),
            torch.tensor([len(part) for part in parts]),
            labels,
            torch.arange(len(found)),
        )
        test = torch.tensor([recording.test for recording in found])
        held_out = torch.tensor([recording.validation for recording in found]) & ~test
        if not self._unlabelled and self.test_speaker is None and (test.all() or not test.any()):
            test = _draw(labels, ~held_out, TEST_SHARE, 0)
        if not held_out.any():
            held_out = _draw(labels, ~test, self.validation_share, 1)
        if not self._unlabelled and (not test.any() or (test | held_out).all()):
            raise InputError(
                "There are too few recordings to train and test on. Give two of each class."
            )
        return dict(zip(SPLITS, map(whole.take, (~test & ~held_out, held_out, test)), strict=True))

    def _shaped(self, frames: Tensor) -> Tensor:
        """Returns the frames without their quiet ends, stretched, centred and scaled to +-1."""
        loudness = frames.mean(1) - frames.min().clamp(max=0)
        loud = (loudness >= QUIET * loudness.max()).nonzero()[:, 0]
        frames = frames[int(loud[0]) : int(loud[-1]) + 1]
        if self.frames is not None:
            frames = torch.nn.functional.adaptive_avg_pool1d(frames.T, self.frames).T
        frames = frames - frames.mean()
        return frames / frames.abs().max().clamp(min=1e-30)


def _draw(labels: Tensor, among: Tensor, share: float, stream: int) -> Tensor:
    """Returns a mask that picks `share` of each class, out of the examples in `among`.

    It is the same for every seed, so that runs can be compared.
    """
    chosen, random = torch.zeros_like(among), generator(0, stream)
    for label in labels.unique():
        members = (among & (labels == label)).nonzero()[:, 0]
        order = torch.randperm(len(members), generator=random)
        chosen[members[order[: round(share * len(members))]]] = True
    return chosen
