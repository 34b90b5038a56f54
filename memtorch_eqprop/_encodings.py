"""Finds the encoding of a text file.

Statistics cannot tell code pages apart by a unit's sign or a few class names. So each common one is
first judged by whether its words could be written at all, and charset-normalizer settles the rest.
"""

import codecs
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from memtorch_eqprop._errors import InputError

_WESTERN = (
    *("àâæçèéêëîïôœùûü", "äöüßé", "áéíñóúü", "àáâãçéêíóôõú", "àèéìòóù"),
    *("àçèéíïòóú", "åæøé", "åäöé", "áæðéíóöúýþ"),
)
_RUSSIAN = "абвгдеёжзийклмнопрстуфхцчшщъыьэюя"
# The letters beyond ASCII of each language that a code page serves.
_ALPHABETS = {
    "cp1252": _WESTERN,
    "mac_roman": _WESTERN,
    "cp437": _WESTERN,
    "cp850": _WESTERN,
    "cp1250": ("ąćęłńóśźż", "áäčďéěíĺľňóôřšťúůýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("âçğıİöşü",),
    "cp1251": (_RUSSIAN + "єіїґ",),
    "cp866": (_RUSSIAN,),
    "cp1253": ("αβγδεζηθικλμνξοπρςστυφχψωάέήίόύώ",),
}
# The byte pairs of the everyday characters in each East Asian code page.
_EVERYDAY = {
    "gb18030": rb"[\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"\x82[\x9f-\xf1]|\x83[\x40-\x96]|\x81[\x58\x5b]|[\x88-\x97].|\x98[\x40-\x72]",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa4-\xc5].|\xc6[\x40-\x7e]",
}
_UNIT = re.compile(
    r"(?:(?<![^\W_])[kKMG]|(?<=[(\[_/\uff08]))[\u03a9\u2126](?![^\W_])"
    r"|(?<![^\W\d_])[µ\u03bc](?:[SAVFWCJmsgl]|mol)(?![^\W_])|°[CF]\b|\u2103|(?<=\bcm)[²³]"
)
# Signs that may stand beside a word, though not within one.
_SIGN = re.compile(
    r"(?<![^\W\d_])(?:[€£¥§©±°µ½¼¾\xd7·•](?![^\W\d_])|[\u0394¿¡«„“\u2018](?=[A-Za-z\d\u0400-\u04ff]))"
    r"|(?<=m)[²³]|(?<=[nN])[°º]|(?<=\d)[ºª]|(?<=[\w.?!])[®™»”“…€\u2019](?![^\W\d_])"
    r"|(?<=\b\w)\u2019|\u2019(?=(?:s|t|re|ll|ve)\b)|[\u2013\u2014](?![a-z])"
    r"|[\xa0\u2116\u3000-\u3002\uff08\uff09\uff0c\uff1a]"
)
_MISSPELT = re.compile(
    r"[à-ɏ]{4}|^[à-ɏ]{2,}$|[a-z][\u0370-\u04ff]|[\u0370-\u04ff][a-z]|^[ъыьß]|ς.|.\u03c3$"
    r"|[άέήίόύώ].*[άέήίόύώ]|^[\u03b1-\u03c9]{4,}$|^[^аеёиоуыэюяєії\0-\u03ff]{4,}$"
)


class Encoding(NamedTuple):
    name: str
    guessed: bool = False
    sure: bool = True  # false if another code page reads as well, and gives other letters


def decode_text(data: bytes, path: Path) -> str:
    """Returns the text that `data`, the content of the file `path`, stands for."""
    encoding = find_encoding(data)
    with suppress(UnicodeDecodeError):
        text = data.removeprefix(codecs.BOM_UTF8).decode(
            encoding.name, "replace" if encoding.guessed else "strict"
        )
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text file, or is cut off. Save it as UTF-8 text.")


def misreadings(text: str) -> set[str]:
    """Returns what the text became, from any code page, in releases that took all for Western."""
    pages = () if text.isascii() else (*_ALPHABETS, *_EVERYDAY)
    garbled = (text.encode(page, "replace").decode("cp1252", "replace") for page in pages)
    return {each.replace("\N{NO-BREAK SPACE}", " ").strip() for each in garbled}


def find_encoding(data: bytes) -> Encoding:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return Encoding("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return Encoding("utf-16")
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if 0 in data[:2] or 8 * (even + odd) > len(data[:2000]):
        return Encoding("utf-16-le" if odd > even else "utf-16-be")
    with suppress(UnicodeDecodeError):
        data.decode()
        return Encoding("utf-8")
    return _code_page(data.removeprefix(codecs.BOM_UTF8))


def _code_page(data: bytes) -> Encoding:
    # No code page has these separators within a character.
    lines = (line for line in data.splitlines() if not line.isascii())
    cells = (cell for line in islice(lines, 20_000) for cell in re.split(rb"[\t,; ]", line))
    sample = b" ".join(islice(dict.fromkeys(c for c in cells if not c.isascii()), 500))
    pages: dict[str, str] = {}  # by the text that each gives
    for page in (*_ALPHABETS, *_EVERYDAY):
        with suppress(UnicodeDecodeError):
            pages.setdefault(sample.decode(page), page)
    faults = {page: _faults(text, page) for text, page in pages.items()}
    fewest = min(faults.values())
    best = [page for page in faults if faults[page] == fewest]
    fits = fewest <= sum(byte > 127 for byte in sample) // 10
    # Western text is by far the commonest, though its Icelandic letters may be Turkish ones.
    western = best[0] == "cp1252" and not re.search(rb"[\xf0\xfd\xfe]", sample)
    if fits and (len(best) == 1 or western):
        return Encoding(best[0], guessed=True)
    # Korean has fewer than two thirds of Chinese's byte pairs, so Chinese soon shows another.
    if fits and "cp949" in best and len(set(re.findall(_EVERYDAY["cp949"], sample))) >= 8:
        return Encoding("cp949", guessed=True)
    likeliest = _by_statistics(sample, best if fits else None)
    return Encoding(likeliest or best[0], guessed=True, sure=likeliest is not None)


def _faults(text: str, page: str) -> int:
    """Counts the characters that no one would have written, less two for each unit's sign."""
    text, units = _UNIT.subn(" ", text)
    faults = -2 * units
    for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", _SIGN.sub(" ", text)):
        foreign = [c for c in word if not c.isascii()]
        if page in _EVERYDAY:
            everyday = re.compile(_EVERYDAY[page], re.DOTALL)
            faults += 2 * sum(not everyday.fullmatch(c.encode(page)) for c in foreign)
            # An accented letter and the one after it may make up a character.
            faults += len(foreign) == 1 and bool(re.search("[A-Za-z]", word))
            faults += bool(re.search(r"[a-z][^\0-\x7f]+[a-z]", word))
        elif foreign:
            faults += min(
                sum(c not in letters and c.lower() not in letters for c in foreign)
                for letters in _ALPHABETS[page]
            )
            faults += not (word.islower() or word.isupper() or word.istitle())
            faults += bool(_MISSPELT.search(re.sub(r"(.)\1+", r"\1", word.lower())))
    return faults


def _by_statistics(sample: bytes, pages: list[str] | None) -> str | None:
    """Returns the code page, among these or all, whose letters are clearly most like a language."""
    from charset_normalizer import from_bytes

    if len({byte for byte in sample if byte > 127}) < 16:
        return None
    matches = list(from_bytes(sample, cp_isolation=pages, preemptive_behaviour=False))
    scores = [match.coherence - match.chaos for match in matches]
    if matches and scores[0] > max([0.0, *scores[1:]]) + 0.1:
        return str(matches[0].encoding)
    return None
