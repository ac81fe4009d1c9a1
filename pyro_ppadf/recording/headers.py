"""What the names and cells in people's tables mean."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

#: How many of each unit make a second.
TIME_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
MISSING = frozenset(
    spelling
    for word in ("", "na", "n/a", "nan", "-nan", "#n/a", "<na>", "null", "none", "-", "--", "?", ".")
    for spelling in (word, word.upper(), word.title(), word.replace("nan", "NaN"))
)

_TIME_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[u\u03bc]s|[u\u03bc]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "samples": "samples?|ticks?|frames?",
}
_MEASURE = r"([cmu\u00b5\u03bc]?[mv]|px|pixels?|rad|radians?|deg|degrees?|\u00b0|a\.?u\.?)(/s)?"
_ID = r"( ?(ids?|idx|index|no|nr|num|numbers?|names?|labels?))?"
_ROLES = {
    "time": r"((spike|spk|event|bin|pos|position|sample|frame|video) ?)?(t|ts|times?|time ?stamps?)"
    r"|bin( ?(cent(er|re)s?|starts?))?|spikes?|st|zeit|temps|tiempo|tempo",
    "unit": rf"((spike|spk) ?)?(units?|clusters?|clu|neurons?|cells?){_ID}|uid",
    "label": r"ids?|labels?|names?|sources?|senders?|gid|(spike ?)?templates?( ?id)?",
    "group": rf"(n?trodes?|tetrodes?|tet|tt|shanks?|(electrode ?|channel ?)?groups?){_ID}",
    "channel": rf"(electrodes?|channels?|chan|ch){_ID}",
    "mark": r"(peak ?)?(amp|amplitude|peak|pc|pca|feat|feature|mark|energy|width|valley)s? ?(ch)? ?\w?\d*",
    "counter": rf"(index|idx|row|frame|sample|trial|epoch|session|unnamed( \d+)?){_ID}",
    "start": r"(t ?)?(starts?|begin|onsets?|from)( ?times?)?",
    "stop": r"(t ?)?(stops?|ends?|offsets?|to)( ?times?)?",
}
_IDENTITIES = {
    "trial": rf"(trial|lap|session|epoch|run|block|sweep|rep|repeat|repetition|segment|episode|traversal)s?{_ID}",
    "site": rf"(probe|array|implant|insertion|headstage|hemisphere|(brain ?)?(region|area|structure))s?{_ID}",
    "animal": rf"(animal|individual|subject|track|identity|mouse|rat|instance)s?{_ID}|id",
    "count": r"((spike|spk) ?)?counts?|(n|num) ?spikes|spikes",
    "frame": rf"((video|camera|cam) ?)?(frame|sample|tick)s?{_ID}( ?count(er)?)?",
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_RETYPED = re.compile(
    rf"\d+([:/-]\d+)+|\d+(\.\d+){{2,}}|0\d+|\d+\.\d*0|\d+e\d+|\d{{16,}}|true|false"
    rf"|{_MONTH}[ -]?\d+|\d+[ -]?{_MONTH}",
    re.I,
)
_ROLE_PATTERNS = {name: re.compile(pattern) for name, pattern in _ROLES.items()}


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[+-]?\d+)?|inf|infinity)", re.I)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    """Read a cell under one decimal mark, with any separator of thousands; None if it is no number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u221e", "inf")
    cell = cell.strip()
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    thousands = "," if decimal == "." else "."
    return float(re.sub(rf"[{thousands} '\u2019]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def words(header: str) -> str:
    """``"Spike_Time (ms)"`` and ``"spikeTime [ms]"`` both give ``"spike time ms"``."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def split_time_unit(header: str) -> tuple[str, str | None]:
    """Split a header into its words and its unit of time: a key of TIME_UNITS or "samples"."""
    text = words(header)
    rest, _, last = text.rpartition(" ")
    for unit, spellings in _TIME_SPELLINGS.items():
        if re.fullmatch(spellings, last):
            return rest.removesuffix(" in"), unit
    for unit in ("ms", "us", "ns"):  # These mean the same anywhere, as in "time_ms_raw".
        if any(re.fullmatch(_TIME_SPELLINGS[unit], word) for word in text.split()):
            return text, unit
    return text, None


def role(header: str) -> str | None:
    """Say what a column holds, going by its header: a key of ``_ROLES``, or None."""
    stem, unit = split_time_unit(header)
    for name, pattern in _ROLE_PATTERNS.items():
        if pattern.fullmatch(words(plain_name(header))):
            return name
        if name in ("time", "start", "stop") and unit and pattern.fullmatch(stem):
            return name
    if not stem and unit in ("s", "ms", "us", "ns") and len(header) > 1:
        return "time"
    # "Time (days)" is a time too, although its unit will have to be asked for.
    before, bracket, _ = header.replace("[", "(").partition("(")
    return role(before) if bracket else None


def plain_name(header: str) -> str:
    """``"X (cm)"`` gives ``"x"``. A name in mixed case or with other signs keeps its spelling."""
    name = re.sub(rf"\s*[(\[]{_MEASURE}[)\]]$", "", header.strip(), flags=re.I) or header
    return name.lower() if re.fullmatch(r"[\w ]+", name) and (name.isupper() or name.istitle()) else name


def unit_labels(values: list[object]) -> list[str]:
    """Spell names as text. If all are whole numbers, ``7``, ``7.0`` and ``"07"`` are all ``"7"``."""
    texts = [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]
    texts = [unicodedata.normalize("NFC", text).replace("\u00a0", " ") for text in texts]
    plain = [unicodedata.normalize("NFKC", text).replace(",", ".") for text in texts]
    if all(re.fullmatch(r"[+-]?\d{1,30}(\.\d*)?([eE][+-]?\d\d?)?", text) for text in plain):
        numbers = [Decimal(text) for text in plain]
        if all(number == int(number) for number in numbers):
            return [str(int(number)) for number in numbers]
    return texts


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A key that sorts ``"unit2"`` before ``"unit10"``."""
    parts = re.split(r"(\d{1,30})", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def listing(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def find_column(names: Sequence[str], name: str, option: str) -> int:
    """Find a column by its name, loosely spelled, or else by its number from 1."""
    loose = (lambda text: words(plain_name(text)), lambda text: split_time_unit(text)[0])
    for spell in (str.strip, str.casefold, *loose):
        found = [index for index, header in enumerate(names) if spell(header) == spell(name) != ""]
        if len(found) > 1:
            raise ValueError(f"several columns are called {name!r}; give a column's number in {option}")
        if found:
            return found[0]
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    raise ValueError(f"there is no column {name!r} for {option}; the columns are {listing(names)}")


def split_names(names: str | int | Sequence[str] | None) -> tuple[str, ...]:
    """Accept names as a sequence, or as one string with commas."""
    parts = str(names).split(",") if isinstance(names, str | int | np.integer) else () if names is None else names
    return tuple(text for part in parts if (text := str(part).strip()))


def names_a(kind: str, header: str) -> bool:
    """Whether a header says that its column is a "trial", a "site", an "animal", a "count" or a "frame"."""
    return re.fullmatch(_IDENTITIES[kind], words(header)) is not None


def split_axis(header: str) -> tuple[str, str] | None:
    """``"Nose_X (px)"`` and ``"x_nose"`` give ``("nose", "x")``, and ``"x"`` gives ``("", "x")``."""
    found = re.fullmatch(r"(?:(.+) )?([xyz])|([xyz]) (.+)", words(plain_name(header)))
    return found and (found[1] or found[4] or "", found[2] or found[3])


def split_confidence(header: str) -> tuple[str, str] | None:
    """``"nose_likelihood"`` gives ``("nose", "likelihood")``, and ``"nose.score"`` gives ``("nose", "score")``."""
    part, _, last = re.sub(r"^(likelihood) (.+)", r"\2 \1", words(header)).rpartition(" ")
    return (part, last) if re.fullmatch("likelihood|conf(idence)?|score|p(rob(ability)?)?", last) else None


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text."""
    formula = re.match(r"\s*[=+\-@]|[\t\r\n]", unicodedata.normalize("NFKC", text))
    return bool(formula) and not re.fullmatch(r"-\d+(\.\d+)?(e[+-]?\d+)?", text)


def needs_guard(text: str) -> bool:
    """Whether a spreadsheet would run this name, or turn it into a date or another number."""
    return is_formula(text.lstrip("'")) or _RETYPED.fullmatch(text.lstrip("'")) is not None


def unguard(name: str) -> str:
    """Remove the apostrophe that keeps a name text in a spreadsheet."""
    return name[1:] if name[:1] == "'" and needs_guard(name) else name
