"""How each keyword of the public functions is typed, where that does not follow from its name and its type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pkmodels.errors import InputError


@dataclass(frozen=True)
class Spelling:
    """A keyword's `flag`, the `metavar` that stands for its value in the help, and how to `read` the typed text.

    A flag that is `repeatable` gives a list of texts.
    """

    metavar: str | None = None
    flag: str | None = None
    repeatable: bool = False
    read: Callable[[Any], Any] | None = None


def _numbers(text: str, separator: str, count: int | None, complaint: str) -> list[float]:
    """The numbers between the separators. If there must be a `count` of them, any other is refused."""
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(complaint) from None
    if count is not None and len(values) != count:
        raise InputError(complaint)
    return values


def _list_of_numbers(flag: str, example: str, metavar: str = "A,B", count: int | None = None) -> Spelling:
    """Numbers with commas between them, or with a colon if the example has one."""
    separator = ":" if ":" in example else ","

    def read(text: str) -> list[float]:
        return _numbers(text, separator, count, f"{flag} {text} must look like {example}.")

    return Spelling(metavar, flag, read=read)


def _list_of_spans(flag: str) -> Spelling:
    def read(text: str) -> list[list[float]]:
        return [_numbers(span, ":", 2, f"{flag} {text} must look like 0:3,10:12.") for span in text.split(",")]

    return Spelling("A:B,C:D", flag, read=read)


def _named_values(flag: str, example: str, metavar: str) -> Spelling:
    """A flag that is repeated with NAME=VALUE, and gives a dict."""

    def read(texts: list[str]) -> dict[str, str]:
        values = {}
        for text in texts:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"{flag} {text} must look like {example}.")
            values[name] = value
        if len(values) < len(texts):
            raise InputError(f"{flag} is given twice for one name. Give it once.")
        return values

    return Spelling(metavar, flag, repeatable=True, read=read)


def _ranges(texts: list[str]) -> dict[str, list[float]]:
    ranges = {}
    for text in texts:
        name, _, bounds = text.partition("=")
        ranges[name.strip()] = _numbers(bounds, ":", 2, f"--range {text} must look like ke=0.01:2.")
    return ranges


_WORDS = Spelling("A,B", repeatable=True, read=",".join)
"""A list, typed with commas or by repeating its flag."""

SPELLINGS = {
    "allowed_times": _list_of_spans("--allowed-times"),
    "always": _WORDS,
    "assay": _list_of_numbers("--assay", "0.1,0.05,0,0", "C0,C1,C2,C3", count=4),
    "bin_edges": _list_of_numbers("--bin-edges", "2,6,12"),
    "categorical": _WORDS,
    "continuous": _WORDS,
    "covariates": _named_values("--covariate", "crcl=30,60,90", "NAME=VALUES"),
    "covariates_from": Spelling("CSV"),
    "exclude": _WORDS,
    "intervals": _list_of_numbers("--intervals", "8,12,24"),
    "labels": _named_values("--label", '"1=Drug (mg/L)"', "WHAT=TEXT"),
    "max_time": Spelling("SECONDS"),
    "methods": Spelling("A,B", read=lambda text: [name.strip() for name in text.split(",")]),
    "mic_distribution": Spelling("CSV"),
    "mics": _list_of_numbers("--mics", "0.5,1,2"),
    "model": Spelling("MODEL"),
    "never": _WORDS,
    "only": _WORDS,
    "out": Spelling("DIR"),
    "outputs": _WORDS,
    "percentiles": _list_of_numbers("--percentiles", "5,50,95"),
    "points": Spelling("CSV"),
    "prior": Spelling("CSV"),
    "ranges": Spelling("NAME=LOW:HIGH", "--range", repeatable=True, read=_ranges),
    "regimens": Spelling("TEXT", "--regimen", repeatable=True),
    "sheet": Spelling("NAME"),
    "sizes": _list_of_numbers("--sizes", "250,500,750"),
    "stratify": Spelling("NAME"),
    "targets": Spelling("TEXT", "--target", repeatable=True),
    "toxic": Spelling("TEXT", repeatable=True),
    "variation": Spelling("TERMS"),
    "visits": Spelling("COLUMN"),
    "weight": Spelling("NAME"),
    "window": _list_of_numbers("--window", "400:600", "LOW:HIGH", count=2),
    "windows": _list_of_spans("--windows"),
}

OF_READING = {"subjects": _WORDS, "covariates": Spelling(flag="--covariates")}
"""For the options of reading data, where `covariates` is the released name of `interpolation`."""
FILE_OR_FOLDER = {"out": Spelling("DIR/|CSV")}


def flag_of(keyword: str) -> str:
    return SPELLINGS.get(keyword, Spelling()).flag or f"--{keyword.strip('_').replace('_', '-')}"
