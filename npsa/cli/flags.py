"""Makes a command's arguments and flags from the signatures and docstrings of the public functions."""

import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, Option

from npsa.api.docstrings import documented_parameters, released_spellings
from pkmodels.errors import InputError

_TYPES = {"int": int, "float": float, "bool": bool}


def _numbers(text: str, separator: str, count: int | None, complaint: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        values = []
    if not values or len(values) != (count or len(values)):
        raise InputError(complaint)
    return values


def _ranges(texts: list[str]) -> dict[str, list[float]]:
    parts = {text: text.partition("=") for text in texts}
    return {
        name.strip(): _numbers(bounds, ":", 2, f"--range {text} must look like ke=0.01:2.")
        for text, (name, _, bounds) in parts.items()
    }


def _pairs(texts: list[str], flag: str, example: str) -> dict[str, str]:
    for text in (text for text in texts if "=" not in text):
        raise InputError(f"{flag} {text} must look like {example}.")
    pairs = {name: value for name, _, value in (text.partition("=") for text in texts)}
    if len(pairs) < len(texts):
        raise InputError(f"{flag} is given twice for one name. Give it once.")
    return pairs


@dataclass(frozen=True)
class Spelling:
    """How a keyword is typed, where that does not follow from its name and type. `read` makes the text a value."""

    metavar: str | None = None
    flag: str | None = None
    repeatable: bool = False
    read: Callable[[Any], Any] | None = None


COVARIATES = Spelling("NAME=VALUES", "--covariate", True, lambda texts: _pairs(texts, "--covariate", "crcl=30,60,90"))
WORDS = Spelling("A,B", repeatable=True, read=",".join)
"""A list, typed with commas or by repeating its flag."""
_SPELLINGS = {
    "out": Spelling("DIR"),
    "points": Spelling("CSV"),
    "prior": Spelling("CSV"),
    "sheet": Spelling("NAME"),
    "max_time": Spelling("SECONDS"),
    "ranges": Spelling("NAME=LOW:HIGH", "--range", repeatable=True, read=_ranges),
    "assay": Spelling(
        "C0,C1,C2,C3", read=lambda text: _numbers(text, ",", 4, f"--assay {text} must look like 0.1,0.05,0,0.")
    ),
    "mics": Spelling("A,B", read=lambda text: _numbers(text, ",", None, f"--mics {text} must look like 0.5,1,2.")),
    "window": Spelling(
        "LOW:HIGH", read=lambda text: _numbers(text, ":", 2, f"--window {text} must look like 400:600.")
    ),
    "sizes": Spelling(
        "A,B", read=lambda text: _numbers(text, ",", None, f"--sizes {text} must look like 250,500,750.")
    ),
    "intervals": Spelling(
        "A,B", read=lambda text: _numbers(text, ",", None, f"--intervals {text} must look like 8,12,24.")
    ),
    "labels": Spelling(
        "WHAT=TEXT", "--label", repeatable=True, read=lambda texts: _pairs(texts, "--label", '"1=Drug (mg/L)"')
    ),
    "regimens": Spelling("TEXT", "--regimen", repeatable=True),
    "targets": Spelling("TEXT", "--target", repeatable=True),
    "toxic": Spelling("TEXT", repeatable=True),
    "covariates_from": Spelling("CSV"),
    "mic_distribution": Spelling("CSV"),
    "weight": Spelling("NAME"),
    "model": Spelling("MODEL"),
    "windows": Spelling(
        "A:B,C:D",
        read=lambda text: [
            _numbers(each, ":", 2, f"--windows {text} must look like 0:3,10:12.") for each in text.split(",")
        ],
    ),
    "stratify": Spelling("NAME"),
    **dict.fromkeys(("only", "never", "always", "categorical", "continuous", "exclude", "outputs"), WORDS),
    "methods": Spelling("A,B", read=lambda text: [name.strip() for name in text.split(",")]),
}


def flag_of(keyword: str) -> str:
    return _SPELLINGS.get(keyword, Spelling()).flag or f"--{keyword.strip('_').replace('_', '-')}"


class Keywords(dict[str, Any]):
    """What a command passes on to one function. `changed` names the keywords that are not at their defaults."""

    changed: list[str]

    def refuse(self, reason: str) -> None:
        """Raise InputError if any of these flags was given."""
        if self.changed:
            raise InputError(f"{flag_of(self.changed[0])} {reason}")


@dataclass(frozen=True)
class _Parameter:
    """One keyword: as Typer is to parse it, and the way from what Typer gives to the keyword's value."""

    name: str
    annotation: Any
    default: Any
    read: Callable[[Any], Any] | None = None

    def value(self, typed: Any) -> Any:
        return typed if self.read is None or typed is None else self.read(typed)


@dataclass(frozen=True)
class From:
    """In `Annotated[Keywords, From(function)]`, it stands for the parameters of a public function.

    Positional parameters become arguments and the others flags. `only` and `without` choose among them, and those that
    are `required` become flags that must be given.
    """

    function: Callable[..., Any]
    only: Collection[str] = ()
    without: Collection[str] = ()
    required: Collection[str] = ()
    spellings: dict[str, Spelling] = field(default_factory=dict)

    def parameters(self) -> Iterator[_Parameter]:
        described = documented_parameters(self.function)
        for name, given in inspect.signature(self.function).parameters.items():
            gathers = given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD)
            if not gathers and name in (self.only or [name]) and name not in (*self.without, "progress", "cancel"):
                yield self._parameter(given, *described.get(name, ("", "")))

    def _parameter(self, given: inspect.Parameter, documented_type: str, description: str) -> _Parameter:
        name, help = given.name, first_sentence(description)
        default = given.empty if name in self.required else given.default
        if given.kind is given.POSITIONAL_OR_KEYWORD and name not in self.required:
            return _Parameter(name, Annotated[str | None, Argument(metavar=name.upper(), help=help)], default)
        if name == "report":  # It is on by default, so its flag turns it off.
            option = Option("--no-report", help="Write the numbers only, and no page or figure.")
            return _Parameter(name, Annotated[bool, option], False, lambda typed: not typed)
        spelling = self.spellings.get(name) or _SPELLINGS.get(name, Spelling())
        choices = "|".join(re.findall(r'"([^"]+)"', documented_type.partition("}")[0]))
        option = Option(
            spelling.flag or flag_of(name),
            metavar=spelling.metavar or choices or None,
            help=help,
            hidden=name in released_spellings(self.function),
        )
        if spelling.repeatable:
            return _Parameter(name, Annotated[list[str] | None, option], None, spelling.read)
        kind = _TYPES.get(str(given.annotation).removesuffix(" | None"), str)
        return _Parameter(name, Annotated[kind | None, option], default, spelling.read)


@dataclass(frozen=True)
class FromAny:
    """The options of several classes, of which the command uses some. A flag that is not given is None."""

    classes: Collection[Any]

    def parameters(self) -> Iterator[_Parameter]:
        owners: dict[str, list[Any]] = {}
        for each in self.classes:
            for name in inspect.signature(each).parameters:
                owners.setdefault(name, []).append(each)
        for name, classes in owners.items():
            description = documented_parameters(classes[0]).get(name, ("", ""))[1]
            defaults = [(each.name, getattr(each, name)) for each in classes]
            whose = ", ".join(method if default is None else f"{method}: {default}" for method, default in defaults)
            kind = _TYPES[inspect.signature(classes[0]).parameters[name].annotation.removesuffix(" | None")]
            option = Option(flag_of(name), help=f"{first_sentence(description)}  [{whose}]")
            yield _Parameter(name, Annotated[kind | None, option], None)


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z0-9])", text, maxsplit=1)[0].replace("`", "")


def summary_of(command: Callable[..., None]) -> str:
    """The command's docstring, or else the first line of its first public function's."""
    if command.__doc__:
        return command.__doc__
    sources = (each for annotation in command.__annotations__.values() for each in get_args(annotation))
    return str(next(each for each in sources if isinstance(each, From)).function.__doc__).partition("\n")[0]


def as_command(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: each of its `Keywords` gives way to the flags that it stands for."""
    own, groups = [], {}
    for name, given in inspect.signature(command).parameters.items():
        if get_origin(given.annotation) is Annotated and get_args(given.annotation)[0] is Keywords:
            source = get_args(given.annotation)[1]
            groups[name] = list(source.parameters())
            own += groups[name]
        else:
            own.append(_Parameter(name, given.annotation, given.default))

    @functools.wraps(command)
    def call(**typed: Any) -> None:
        gathered = {}
        for name, group in groups.items():
            gathered[name] = Keywords({each.name: each.value(typed[each.name]) for each in group})
            gathered[name].changed = [each.name for each in group if typed.pop(each.name) not in (each.default, [])]
        command(**typed, **gathered)

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter(each.name, kind, default=each.default, annotation=each.annotation) for each in own]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in own}
    return call
