"""Makes a command's arguments and flags from the signatures and docstrings of the public functions."""

import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, Option

from npsa.api.docstrings import documented_parameters, released_spellings
from npsa.cli.spellings import SPELLINGS, Spelling, flag_of
from pkmodels.conventions import keyword_of
from pkmodels.errors import InputError

_TYPES = {"int": int, "float": float, "bool": bool}
_FOR_PYTHON_ALONE = ("progress", "cancel")  # A command always shows its progress, and Ctrl-C cancels it.


class Keywords(dict[str, Any]):
    """What a command passes on to one function. `changed` names the keywords that are not at their defaults."""

    changed: list[str]

    def refuse(self, reason: str) -> None:
        """Raise InputError if any of these flags was given."""
        if self.changed:
            raise InputError(f"`{keyword_of(self.changed[0])}` {reason}")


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
            if given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
                continue
            if name in (*self.without, *_FOR_PYTHON_ALONE) or (self.only and name not in self.only):
                continue
            yield self._parameter(given, *described.get(name, ("", "")))

    def _with_flags(self, description: str) -> str:
        """The description with the flag in place of each of the function's keywords that it names."""
        for name, given in inspect.signature(self.function).parameters.items():
            if given.kind is given.KEYWORD_ONLY:
                description = description.replace(f"`{name}`", flag_of(name))
        return description

    def _parameter(self, given: inspect.Parameter, documented_type: str, description: str) -> _Parameter:
        name = given.name
        help = first_sentence(self._with_flags(description))
        default = given.empty if name in self.required else given.default
        if given.kind is given.POSITIONAL_OR_KEYWORD and name not in self.required:
            return _Parameter(name, Annotated[str | None, Argument(metavar=name.upper(), help=help)], default)
        if name == "report":  # It is on by default, so its flag turns it off.
            option = Option("--no-report", help="Write the numbers only, and no page or figure.")
            return _Parameter(name, Annotated[bool, option], False, lambda typed: not typed)
        spelling = self.spellings.get(name) or SPELLINGS.get(name, Spelling())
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
    own = []
    groups = {}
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
