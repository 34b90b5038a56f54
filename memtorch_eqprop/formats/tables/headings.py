"""What the words above a column say about it."""

import re
import unicodedata
from typing import NamedTuple

from memtorch_eqprop._errors import InputError

_PREFIXES = {"": 1, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "g": 1e9}
_SPELLED = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "m"}
_UNIT = r"(pico|nano|micro|milli|kilo|mega|[pnumkg])? ?(siemens|s|ohms?|amperes?|amps?|a)"
_QUANTITIES = {"s": "conductance", "o": "resistance", "a": "current"}
_NAMED = {
    "conductance": r"cond\w*|g|gds",
    "resistance": r"res(?!et|ult)\w*|r|rread",
    "current": r"curr\w*|i|ids?|iread",
}
_CYCLE = r"cycles?|ramp|run|sweep|repeat|repetition|loop|trial"
_UP = r"up|set|ltp|pot|potentiat\w*|ris(e|ing)|increas\w*"
_DOWN = r"down|reset|ltd|dep|depress\w*|fall(ing)?|decreas\w*"
# A prefix that stands apart from its unit, a factor, and a unit per length or area.
_APART = re.compile(r"(?<![a-z\d])(k|m|meg|mega|kilo)[-_. ]+(?=ohm)|(?<![a-z])meg(?=ohm)")
_FACTOR = re.compile(
    r"(?<![\da-z])(?<!\d )[x*\xd7] ?1(0|e)"
    r"|\b10 ?(\^|\*\*)|10[\u207b²³\u2076\u2079]|thousand|million"
)
_SPECIFIC = re.compile(r"(?<![a-z])(ohms?|[pnumk]?[sa])(/|[ ·*.-](?=[cmun]m))[cmun]?m2?(?![a-z])")
# In brackets, a small number, a setting, a quantity's symbol or plain words stand for no unit.
_REMARK = re.compile(r"\d{1,2}(?<!10)|.*\d ?m?v|.*=.*|[gri]|[hl]rs|avg|(?=.*[a-z]{4})[a-z ]+")
_OF_A_UNIT = re.compile(r"ohm|mho|siemen|amp|kilo|meg|giga|milli|micro|nano|pico")
_ROLES = {
    "device": r"(device|dev|cell|sample|dut|site|die|wafer|chip|row|col|column)"
    r"( (id|name|number|no|index))?",
    "ramp": rf"({_CYCLE})( (id|number|no|index))?",
    "read": r"(.* )?(v ?read|read (volt\w*|v|bias)|meas v|v ?meas)\b.*",
    "width": r".*\b(width|duration)\b.*",
    "other": r".*\b(time\w*|elapsed|delay|temp\w*|date|remarks?|notes?|comments?)\b.*"
    r"|t( [mun]?s)?|(delta|diff\w*|change|d[gri]\b|δ).*",
    "voltage": r".*\b(volt\w*|amplitude|bias)\b.*|(.* )?m?v( .*)?"
    r"|v(set|reset|pulse|write|g|gs)\b.*",
    "pulse": r"((number|no|n|num|total) (of )?)?(pulses?|index|idx|steps?|points?|n|no|count)"
    r"( ?(number|no|count|index|num|n|sent|applied|per (step|read\w*)))?",
}


class Unit(NamedTuple):
    quantity: str
    scale: float
    stated: bool = True  # false if only the quantity is named, so that its SI unit is assumed

    def __str__(self) -> str:
        symbol = {"conductance": "S", "resistance": "ohm", "current": "A"}[self.quantity]
        prefixes = {scale: prefix for prefix, scale in _PREFIXES.items()} | {1e6: "M", 1e9: "G"}
        assumed = "" if self.stated else " (assumed; --unit gives another)"
        return f"{self.quantity} in {prefixes[self.scale]}{symbol}{assumed}"


def _lower(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).lower()
    return plain.replace("μ", "u").replace("ω", "ohm")


def _words(text: str) -> str:
    """Returns the words in lower case, split also between letters and digits and in camelCase."""
    apart = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", _lower(apart)))


def role_of(name: str) -> str:
    """Returns the role that a column's heading suggests: a key of `_ROLES`, or else "reading"."""
    words = _words(name)
    found = (role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words))
    role = next(found, "pulse" if name.strip() == "#" else "reading")
    if re.search(r"\b(change|diff\w*|delta|std\w*|sd|sigma|sem|err|error)\b", words):
        return "other"
    if role in ("read", "voltage") and any(map(parse_unit, re.findall(r"[(\[](.*?)[)\]]", name))):
        return "reading"  # such as a conductance at some voltage
    measured = re.match(r"(cond|resis|curr|[gir]\b)", words)
    return "reading" if measured and role in ("read", "width", "other", "voltage") else role


def direction_in(text: str) -> int:
    """Returns +1 for up, -1 for down, and 0 if the text says neither or both."""
    up, down = (re.search(rf"\b({way})\b", _words(text)) for way in (_UP, _DOWN))
    return bool(up) - bool(down)


def is_derived(name: str) -> bool:
    """Returns whether the heading names something computed from readings, such as their mean."""
    derived = r"averag\w*|avg|total|sum|mean|median|smooth\w*|filter\w*|fit(ted)?|model|simul\w*"
    return bool(re.search(rf"\b({derived})\b", _words(name)))


def is_bound(name: str) -> bool:
    return bool(re.search(r"\b(min|max|lower|upper)\b", _words(name)))


def names_pulses(name: str) -> bool:
    return bool(re.search(r"pulse|amplitude|set|write|prog|erase", name.lower()))


def names_a_cycle(text: str) -> bool:
    return bool(re.search(rf"\b({_CYCLE}) \d", _words(text)))


def owner_in(text: str) -> str:
    """Returns the part of a label that may name a device.

    That is what remains without its direction, cycle, quantity and unit. If only numbers remain,
    the result is empty.
    """
    usual = "|".join([_UP, _DOWN, rf"({_CYCLE})( \d+)?", *_NAMED.values(), _UNIT.replace(" ?", "")])
    words = _words(re.sub(r"[(\[][^()\[\]]*[)\]]", " ", text))
    left = re.sub(rf"\b(?![a-z]\b)({usual})\b|\b[gri]\b(?! \d)", " ", words).split()
    return "" if all(word.isdecimal() for word in left) else " ".join(left)


def device_in(text: str) -> str:
    pattern = r"\b(?:(?:device|dev|cell|dut|sample) (\d+|[a-z](?: \d+)?)|d (\d+))\b"
    return " ".join(a or b for a, b in re.findall(pattern, _words(text)))


def parse_unit(text: str) -> Unit | None:
    found = re.fullmatch(_UNIT, _lower(text).strip())
    if not found:
        return None
    prefix, kind = _SPELLED.get(found[1], found[1] or ""), found[2][0]
    # No memristor has milliohms or megasiemens, so the case of an m does not matter.
    return Unit(_QUANTITIES[kind], 1e6 if (prefix, kind) == ("m", "o") else _PREFIXES[prefix])


def unit_in(text: str) -> Unit | None:
    """Returns the unit whose symbol is in the text, or else the SI unit of a quantity it names."""
    text = unicodedata.normalize("NFC", text).replace("\uff08", "(").replace("\uff09", ")")
    if _APART.search(_lower(text)):
        text = _APART.sub(lambda prefix: (prefix[1] or "m")[0], _lower(text))
    lower, spaced = _lower(text), _words(text)
    words = spaced.split()
    named = {kind for kind, name in _NAMED.items() for word in words if re.fullmatch(name, word)}
    bracketed = re.findall(r"[(\[]([^()\[\]]*)[)\]]", text)
    if re.search(r"\b(a u|au|arb|norm\w*)\b", spaced):
        return None
    in_quanta = {"g0", "g_0", "go"} & set(map(str.lower, bracketed))
    if in_quanta or (named and re.search(r"\b(log|ln|lg)\b", spaced)):
        raise InputError(f"'{text[:30]}' is not in siemens, ohms or amperes. Convert it to those.")
    scaled = _FACTOR.search(text.lower()) or _SPECIFIC.search(lower)
    # A prefix that was lost in decoding leaves a question mark before the unit.
    garbled = re.search(r"[?\ufffd](s|a|ohms?)\b|[^\0-\x7f](?<![\u03c9])(s|a|ohms?)[)\]]", lower)
    unclear = _unknown_units(text, bracketed)
    for candidate in [*bracketed, *reversed(words)]:
        if not (unit := parse_unit(candidate)):
            continue
        # A lone a or s may be a label, and us or ms the length of a pulse.
        sure = candidate in bracketed or len(candidate) > 1 or len(words) == 1
        timed = re.search(rf"(\b\d+ ?|(time|width)\W*){re.escape(_lower(candidate))}\b", lower)
        if timed and unit.quantity == "resistance":
            # Readings in plain ohms would pass every later check, so that guess is not safe.
            unclear.append(candidate)
        if not timed and (unit.quantity in named if named else sure):
            if scaled or garbled:
                raise _unclear(text)
            return unit
    if named and (unclear or scaled):
        raise _unclear(unclear[0] if unclear else text)
    return Unit(named.pop(), 1, stated=False) if len(named) == 1 else None


def _unknown_units(text: str, bracketed: list[str]) -> list[str]:
    """Returns what stands where a unit would, unless it names a device or ramp, or is a remark."""
    unknown = [
        part
        for part in bracketed
        if part.strip()
        and not (direction_in(part) or device_in(part) or names_a_cycle(part))
        and (_OF_A_UNIT.search(part.lower()) or not _REMARK.fullmatch(part.lower()))
    ]
    outside = re.sub(r"[(\[][^()\[\]]*[)\]]|[\u2013\u2014]|°C", " ", text)
    unknown += re.findall(r"(?:/|\bin\b)\s*([^\W\d]\S{0,7})\s*$", outside)
    for word in re.split(r"[\s_/,]+", outside):
        prefixed = re.fullmatch(r"[kKMG]\W?|[kKM][WOR]|(?i:kilo.*|meg.*|.+ohms?)", word)
        if (prefixed and word != "G") or "?" in word or (len(word) < 5 and not word.isascii()):
            unknown.append(word)
    return unknown


def _unclear(unit: str) -> InputError:
    return InputError(f"the unit in '{unit[:30]}' is not clear. Add --unit, such as --unit uS.")
