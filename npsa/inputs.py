"""Turns what a caller passes (paths, DataFrames, library names) into data, models and points."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from io_pmetrics.data_file import parse_data
from io_pmetrics.model_file import parse_model
from io_pmetrics.points_file import parse_points
from io_pmetrics.text import read_bytes
from npsa.likelihood.box import Range
from pkmodels import library
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, suggestion
from pkmodels.model import ErrorModel, Model, OutputAssay, Parameter
from pkmodels.subjects import Data

PathLike = str | os.PathLike[str]
TableSource: TypeAlias = PathLike | pd.DataFrame


def read_data(data: TableSource | Data) -> Data:
    """Read a Pmetrics data file, or a DataFrame with the same columns. Pass the result to `fit` and its kin.

    Raises InputError with the file, line and subject. A DataFrame's first row counts as line 2.
    """
    return data if isinstance(data, Data) else parse_data(*table_content(data))


def read_model(
    model: PathLike | Model,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    assay: Sequence[float] | None = None,
    gamma: float | None = None,
    lambda_: float | None = None,
    fix_error: bool = False,
) -> Model:
    """Read a Pmetrics model file, or build the library model of that name.

    ranges: (low, high) by name, for a library model's parameters or a model file's fixed effects.
    The rest serve library models only.
    assay: C0 to C3 of the assay's SD, for rows without their own.
    gamma, lambda_: one of them; the starting value. With neither, gamma starts at 1.
    fix_error: hold gamma or lambda at that value instead of estimating it.
    """
    bounds = {name.lower(): (float(low), float(high)) for name, (low, high) in (ranges or {}).items()}
    if name := _library_name(model):
        error = _library_error(name, assay, gamma, lambda_, fix_error)
        return library.library_model(name, bounds, error)
    if not isinstance(model, Model) and not os.path.exists(model):
        raise InputError(
            f"{model}: there is no such model file, and the library has only {', '.join(library.NAMES)}."
            f"{suggestion(str(model), library.NAMES)}"
        )
    if assay is not None or gamma is not None or lambda_ is not None or fix_error:
        raise InputError("the error options are for library models. A model file has its own in #Err.")
    read = model if isinstance(model, Model) else parse_model(read_bytes(model), str(model))
    effects = {effect.name: effect for effect in read.fixed_effects}
    for name, (low, high) in bounds.items():
        if name not in effects:
            raise InputError(
                f"'{name}' is not a fixed effect ('name, start' in #Pri) of {read.source}. "
                "Change a random parameter's range in the file."
            )
        effects[name] = replace(effects[name], lower=low, upper=high)
    return replace(read, fixed_effects=tuple(effects.values()))


def read_structure(model: PathLike | Model) -> Model:
    """A model for predictions alone, for which a library model needs neither ranges nor an error model."""
    if name := _library_name(model):
        return read_model(name, ranges=dict.fromkeys(library.parameter_names(name), (0, 1)), assay=(1, 0, 0, 0))
    return read_model(model)


def _library_name(model: PathLike | Model) -> str | None:
    """A file of the same name comes first."""
    if isinstance(model, Model) or str(model).lower() not in library.NAMES or Path(model).is_file():
        return None
    return str(model).lower()


def _library_error(
    name: str, assay: Sequence[float] | None, gamma: float | None, lambda_: float | None, fixed: bool
) -> ErrorModel:
    default = library.default_error(name)
    if gamma is not None and lambda_ is not None:
        raise InputError("give gamma or lambda, not both.")
    if assay is not None:
        if len(assay) != 4 or not np.isfinite(assay).all():
            raise InputError(f"the assay polynomial is ({listing(assay)}), but must be four numbers, C0 to C3.")
        c0, c1, c2, c3 = map(float, assay)
        assays: tuple[OutputAssay, ...] = (OutputAssay((c0, c1, c2, c3)),)
    elif default is not None:
        assays = default.assays
    else:
        raise InputError(f"{name} needs the assay's SD. Give it as --assay C0,C1,C2,C3 (in Python, assay=).")
    error = replace(default, assays=assays) if default else ErrorModel("gamma", 1.0, fixed, assays)
    if lambda_ is not None:
        return replace(error, kind="lambda", value=float(lambda_), fixed=fixed)
    return error if gamma is None else replace(error, value=float(gamma), fixed=fixed)


def read_points(
    source: TableSource, parameters: Sequence[Parameter | Range], weighted: bool = True
) -> tuple[Floats, Floats, list[str]]:
    """Points, weights that sum to 1, and warnings; those on the weights only if they are to be `weighted`."""
    content, name = table_content(source)
    points, weights = parse_points(content, name, [item.name for item in parameters])
    warnings = [
        f"{name}: {item.name} lies outside the model's range, {item.lower:g} to {item.upper:g}, at some points."
        for item, values in zip(parameters, points.T, strict=True)
        if values.min() < item.lower or values.max() > item.upper
    ]
    if weighted and abs(weights.sum() - 1) > 1e-4:
        warnings.append(f"{name}: the weights sum to {weights.sum():g}, and were scaled to sum to 1.")
    return points, weights / weights.sum(), warnings


def table_content(source: TableSource) -> tuple[bytes, str]:
    if not isinstance(source, pd.DataFrame):
        return read_bytes(source), str(source)
    table = source.reset_index() if any(source.index.names) and not set(source.index.names) & set(source) else source
    # A column of whole numbers turns to floats at the first gap or merge, and ID 7 must not become "7.0".
    text = table.to_csv(index=False, na_rep=".", lineterminator="\n", float_format=_shortest)
    return text.encode(), "DataFrame"


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
