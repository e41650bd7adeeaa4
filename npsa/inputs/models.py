"""Models from what a caller passes: a model file, an R script, a library model's name, or a model built already."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from io_pmetrics.models.r.reader import is_script, parse_script
from io_pmetrics.models.reader import parse_model
from io_pmetrics.table_reader import ORDER_OF_FILES
from io_pmetrics.text import read_bytes
from npsa.inputs.points import point_columns
from npsa.inputs.sources import PathLike, TableSource, library_name
from pkmodels import library
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, located, suggestion
from pkmodels.model import FixedEffect, Model
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data


def as_model(
    model: PathLike | Model,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    assay: Sequence[float] | None = None,
    gamma: float | None = None,
    lambda_: float | None = None,
    fix_error: bool = False,
) -> Model:
    """Read a model file, or build a library model. `npsa.read_model` explains the arguments."""
    bounds = {name.lower(): (float(low), float(high)) for name, (low, high) in (ranges or {}).items()}
    if name := library_name(model):
        error = _library_error(name, assay, gamma, lambda_, fix_error)
        return library.library_model(name, bounds, error)
    if isinstance(model, Data | pd.DataFrame):
        raise InputError(f"data were given in place of the model. {ORDER_OF_FILES}")
    if not isinstance(model, Model | str | os.PathLike):
        raise InputError(
            f"the model is a {type(model).__name__}. Give a file, a name, or what a ModelBuilder's build() gives."
        )
    path, choice = _file_and_choice(model) if not isinstance(model, Model) else ("", None)
    if not isinstance(model, Model) and not os.path.exists(path):
        raise InputError(
            f"{model}: there is no such model file, nor a model of that name in the library (see `npsa models`)."
            f"{suggestion(str(model), library.NAMES)}"
        )
    if assay is not None or gamma is not None or lambda_ is not None or fix_error:
        raise InputError(
            "`assay`, `gamma`, `lambda_` and `fix_error` are for library models. "
            "A model file has its residual error in #Err."
        )
    read = model if isinstance(model, Model) else _read_file(path, choice)
    effects = {effect.name: effect for effect in read.fixed_effects}
    for name, (low, high) in bounds.items():
        if name not in effects:
            raise InputError(
                f"'{name}' is not a fixed effect ('name, start' in #Pri) of {read.source}. "
                "Change a random parameter's range in the file."
            )
        effects[name] = replace(effects[name], lower=low, upper=high)
    return replace(read, fixed_effects=tuple(effects.values()))


def _file_and_choice(model: PathLike) -> tuple[str, str | None]:
    """One of a script's models is chosen as in analysis.R:final."""
    path, _, name = str(model).rpartition(":")
    return (path, name) if os.path.isfile(path) and not os.path.exists(model) else (str(model), None)


def _read_file(path: str, choice: str | None) -> Model:
    if is_script(content := read_bytes(path), path):
        return parse_script(content, path, choice)
    if choice is not None:
        raise InputError(located(f"is a model file, which holds one model. Leave out ':{choice}'.", path))
    return parse_model(content, path)


def as_structure(model: PathLike | Model, points: TableSource | None = None) -> Model:
    """A model that is not to be fitted: one of the library needs no ranges and no error model.

    It gets a lag or a bioavailability if `points` has a column for it.
    """
    if name := library_name(model):
        names = library.parameter_names(name, () if points is None else point_columns(points))
        return as_model(name, ranges=dict.fromkeys(names, (0, 1)), assay=(1, 0, 0, 0))
    return as_model(model)


def _library_error(
    name: str, assay: Sequence[float] | None, gamma: float | None, lambda_: float | None, fixed: bool
) -> ErrorModel:
    default = library.default_error(name)
    scales = [ErrorScale.chosen(gamma, lambda_, fixed)]
    if default is None:
        if assay is None:
            raise InputError(f"{name} needs the assay's SD. Give it as `assay=[C0, C1, C2, C3]`.")
        return ErrorModel((), (OutputAssay.of(assay),)).with_scales(scales)
    error = default if assay is None else replace(default, assays=(OutputAssay.of(assay),))
    return error if gamma is None and lambda_ is None else error.with_scales(scales)


def effects_as_written(effects: Iterable[FixedEffect]) -> list[str]:
    """The warnings for fixed effects that are used at their starting values."""
    remedy = "To use a fitted value, write it in the model."
    return [
        Note(f"The fixed effect {effect.name} is taken as written, {effect.start:g}. {remedy}", Kind.POINTS)
        for effect in effects
    ]


def error_as_written(model: Model) -> list[str]:
    """The same for a gamma or lambda that the model would have estimated."""
    remedy = "To use a fitted value, write it in the model with ! after it."
    return [
        Note(
            f"The {scale.kind} is taken as written, {scale.value:g}, although that is only a starting value. {remedy}",
            Kind.POINTS,
        )
        for scale in model.error.named_scales.values()
        if not scale.fixed
    ]
