"""Has libsndfile decode a recording to its end, even if the header does not say where that is.

A program that writes to a pipe cannot go back to fill in the length.
"""

import contextlib
import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

_BLOCK = 1 << 16  # samples
_MP3_BLOCK = 576  # samples; it divides an MP3 frame, so that an error loses no whole frame
_UNKNOWN_BYTES = 0x7F000000  # WAV and AIFF streams claim about this or more
_UNKNOWN_SAMPLES = 2**63 - 1  # what libsndfile says of a FLAC stream
_MOST_BYTES = 1 << 30  # the most that is read of a file that has to be held in memory


class Sound(NamedTuple):
    samples: np.ndarray  # (time, channels)
    rate: int
    cut_off: bool  # whether the header promises more


class _Stream(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Returns False, so that soundfile does not seek after each read.

        That seek would fail at the end of a FLAC stream.
        """
        return False


def decode(path: Path, seconds: float) -> Sound:
    """Returns the file's sound. Decoding stops soon after `seconds` of it."""
    # As text, soundfile would refuse a name that is not in the system's encoding.
    with _Stream(path if os.name == "nt" else os.fsencode(path)) as file:
        kind, stated = file.format, file.frames
        sound = _read(file, seconds)
    if kind == "MP3" and len(sound.samples) == stated:
        frames = _without_tag(_content(path))
        # Without such a first frame, libsndfile guesses the length and stops at its guess.
        if not re.search(rb"Xing|Info", frames[:48]):
            return _read_piped(frames, seconds)
    elif kind in ("WAV", "WAVEX", "RF64") and stated == 0:
        with _Stream(io.BytesIO(_with_length(_content(path)))) as file:
            return _read(file, seconds)
    return sound


def _read(file: _Stream, seconds: float, pipe: int | None = None) -> Sound:
    blocks, count = [np.empty((0, file.channels), np.float32)], 0
    while count <= seconds * file.samplerate:
        try:
            block = file.read(_BLOCK if pipe is None else _MP3_BLOCK, "float32", always_2d=True)
        except soundfile.LibsndfileError:
            if pipe is None or os.read(pipe, 1):
                raise
            break  # an MP3 stream may stop in the middle of a frame
        if len(block) == 0:
            break
        blocks.append(block)
        count += len(block)
    samples = np.concatenate(blocks)
    claim = re.search(r"(?:data|SSND) : (\d+) \(should be", file.extra_info)
    short = bool(claim and 0 < int(claim[1]) < _UNKNOWN_BYTES)
    short |= file.format == "FLAC" and len(samples) < file.frames < _UNKNOWN_SAMPLES
    return Sound(samples, file.samplerate, short)


def _read_piped(content: bytes, seconds: float) -> Sound:
    """Returns the sound, decoded through a pipe so that libsndfile does not guess its length."""
    outlet, inlet = os.pipe()

    def pour() -> None:
        with contextlib.suppress(BrokenPipeError), os.fdopen(inlet, "wb") as pipe:
            pipe.write(content)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(pour)
        with os.fdopen(outlet, "rb"), _Stream(os.dup(outlet)) as file:
            return _read(file, seconds, outlet)


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(min(path.stat().st_size, _MOST_BYTES))


def _without_tag(mp3: bytes) -> bytes:
    """Returns the MP3 data without the ID3 tags at its start.

    A tag's header has ten bytes, and ends with the tag's size, at seven bits to a byte.
    """
    while mp3.startswith(b"ID3"):
        mp3 = mp3[10 + sum(byte << 7 * at for at, byte in enumerate(reversed(mp3[6:10]))) :]
    return mp3.lstrip(b"\0")


def _with_length(wav: bytes) -> bytes:
    """Returns the WAV file with an unfinished header repaired.

    Its data chunk of length zero is given the length of the rest of the file.
    """
    at = 12
    while at < len(wav) and wav[at : at + 4] != b"data":
        at += 8 + (int.from_bytes(wav[at + 4 : at + 8], "little") + 1) // 2 * 2
    rest = len(wav) - at - 8
    if rest <= 0 or int.from_bytes(wav[4:8], "little") == len(wav) - 8:
        return wav
    if wav.startswith(b"RF64"):  # whose lengths are in a chunk of their own
        return wav[:28] + rest.to_bytes(8, "little") + wav[36:]
    return wav[: at + 4] + rest.to_bytes(4, "little") + wav[at + 8 :]
