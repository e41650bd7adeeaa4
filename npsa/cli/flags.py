"""The arguments and flags that commands share. A dataclass here is a group of flags."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import npsa
from npsa.inputs.options import DEFAULT_SEED
from npsa.likelihood.ranks import world
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from pkmodels.model import Model
    from pkmodels.subjects import Data

DataFile = Annotated[str, Argument(metavar="DATA", help="A Pmetrics data file, or a workbook.")]
ModelName = Annotated[str, Argument(metavar="MODEL", help="A Pmetrics model file, or a library model's name.")]
Points = Annotated[str, Option(metavar="CSV", help="A column per parameter, and optionally prob.")]
Out = Annotated[str, Option(metavar="DIR", help="The folder to write.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Threads = Annotated[int | None, Option(help="By default, all cores.")]
Solver = Annotated[str, Option(metavar="auto|cvode|scikits-odes", help="The last two send every solve through CVODE.")]
SdFrom = Annotated[
    str | None,
    Option(metavar="observation|prediction", help="What the assay SD is computed from; by default the model's own."),
]
Force = Annotated[bool, Option("--force", help="Replace what an earlier run wrote there.")]


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: each group among its parameters gives way to the group's flags."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own if p.name not in groups]
    parameters += [
        inspect.Parameter(flag.name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=flag.type)
        for group in groups.values()
        for flag in fields(group)
    ]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        gathered = {name: group(**{f.name: given.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**given, **gathered)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in parameters}
    return call


def numbers(text: str, separator: str, count: int | None, complaint: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        values = []
    if not values or len(values) != (count or len(values)):
        raise InputError(complaint)
    return values


@dataclass(frozen=True)
class SheetFlags:
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet.")] = None
    date_order: Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="For dates that read in two ways.")] = None


@dataclass(frozen=True)
class FileFlags(SheetFlags):
    addl_minus_one: Annotated[
        str, Option(metavar="steady-state|one-dose", help="one-dose is Pmetrics 3's reading of ADDL -1.")
    ] = "steady-state"


@dataclass(frozen=True)
class DataFlags(FileFlags):
    covariates: Annotated[
        str, Option(metavar="interpolate|step-at-doses", help="step-at-doses is Pmetrics 2's staircase.")
    ] = "interpolate"
    initial: Annotated[
        str, Option(metavar="every-occasion|first-occasion", help="Where #Ini applies; Pmetrics 3: the first only.")
    ] = "every-occasion"

    def read(self, data: str) -> "Data":
        return world().together(lambda: npsa.read_data(data, **asdict(self)))


@dataclass(frozen=True)
class ModelFlags:
    ranges: Annotated[
        list[str] | None,
        Option("--range", metavar="NAME=LOW:HIGH", help="A library model's parameter, or a fixed effect."),
    ] = None
    assay: Annotated[str | None, Option(metavar="C0,C1,C2,C3", help="Library models: the assay's SD.")] = None
    gamma: Annotated[float | None, Option(help="Library models: the starting gamma.")] = None
    lambda_: Annotated[float | None, Option("--lambda", help="Library models: lambda, in place of gamma.")] = None
    fix_error: Annotated[bool, Option("--fix-error", help="Library models: do not estimate gamma or lambda.")] = False

    def read(self, model: str) -> "Model":
        options, bounds = asdict(self), {}
        for text in self.ranges or []:
            parameter, _, values = text.partition("=")
            bounds[parameter.strip()] = numbers(values, ":", 2, f"--range {text} must look like ke=0.01:2.")
        if self.assay is not None:
            options["assay"] = numbers(self.assay, ",", 4, f"--assay {self.assay} must look like 0.1,0.05,0,0.")
        options["ranges"] = bounds
        return world().together(lambda: npsa.read_model(model, **options))


@dataclass(frozen=True)
class RunFlags:
    seed: Seed = DEFAULT_SEED
    threads: Threads = None
    no_report: Annotated[bool, Option("--no-report", help="Write the numbers only.")] = False
    force: Force = False

    @property
    def keywords(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "threads": self.threads,
            "report": not self.no_report,
            "force": self.force,
            "progress": True,
        }


@dataclass(frozen=True)
class LikelihoodFlags:
    solver: Solver = "auto"
    sd_from: SdFrom = None
    max_time: Annotated[float | None, Option(metavar="SECONDS", help="Stop then, and save what there is.")] = None


@dataclass(frozen=True)
class SearchFlags(LikelihoodFlags):
    prior: Annotated[str | None, Option(metavar="CSV", help="Points to start from, such as a theta.csv.")] = None
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in DIR.")] = False


@dataclass(frozen=True)
class MethodFlags:
    max_cycles: Annotated[int | None, Option(help="The most cycles (hybrid 100, others 1000).")] = None
    t0: Annotated[float | None, Option(help="Annealing: the first temperature (60).")] = None
    rt: Annotated[float | None, Option(help="Annealing: the factor between temperatures (0.85).")] = None
    ns: Annotated[int | None, Option(help="Annealing: sweeps between step adjustments (20).")] = None
    nt: Annotated[int | None, Option(help="Annealing: adjustments per temperature (10).")] = None
    eps: Annotated[float | None, Option(help="Annealing: the stopping tolerance (1e-4).")] = None
    choice: Annotated[int | None, Option(metavar="2|3", help="npsa: the paper's choice (3).")] = None
    support_points: Annotated[int | None, Option(help="npsa choice 2: how many points (one per subject).")] = None
    grid_points: Annotated[int | None, Option(help="npag: the starting grid's size (as in Pmetrics 2).")] = None

    def methods(self, names: Iterable[str]) -> list[Any]:
        """Each method with those of the flags that are its options. A flag that none takes is an error."""
        from npsa.api.methods import as_method

        methods = [as_method(name.strip()) for name in names]
        given = {name: value for name, value in asdict(self).items() if value is not None}
        if foreign := sorted(set(given) - {name for method in methods for name in asdict(method)}):
            chosen = " or ".join(method.name for method in methods)
            raise InputError(f"--{foreign[0].replace('_', '-')} is not an option of --method {chosen}.")
        return [dataclasses.replace(m, **{key: given[key] for key in given if key in asdict(m)}) for m in methods]


def refuse_given(reason: str, *groups: Any) -> None:
    """Raise InputError for the first flag of these groups that was given."""
    for group in groups:
        for flag in fields(group):
            if getattr(group, flag.name) not in (flag.default, []):
                name = {"ranges": "range"}.get(flag.name, flag.name).strip("_").replace("_", "-")
                raise InputError(f"--{name} {reason}")
