"""Turns what a caller passes (paths, DataFrames, library names) into data, models and points."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from io_pmetrics.data.reader import parse_data
from io_pmetrics.models.reader import parse_model
from io_pmetrics.runs.points import parse_points
from io_pmetrics.table import ORDER_OF_FILES, read_table
from io_pmetrics.text import read_bytes
from io_pmetrics.workbook import as_csv
from npsa.likelihood.box import Range
from pkmodels import library
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, suggestion
from pkmodels.model import ErrorModel, ErrorScale, Model, OutputAssay, Parameter
from pkmodels.subjects import Conventions, Data

PathLike = str | os.PathLike[str]
TableSource: TypeAlias = PathLike | pd.DataFrame


def read_data(
    data: TableSource | Data,
    *,
    sheet: str | None = None,
    date_order: str | None = None,
    addl_minus_one: str = "steady-state",
    covariates: str = "interpolate",
    initial: str = "every-occasion",
) -> Data:
    """Read a Pmetrics data file or workbook, or a DataFrame with its columns. Pass the result to `fit` and its kin.

    sheet: a workbook's sheet; by default the only one with ID and TIME columns.
    date_order: "dmy", "mdy" or "ymd", for dates that could be read in two ways.
    addl_minus_one: "steady-state", or "one-dose" for one earlier dose, as in Pmetrics 3.
    covariates: "interpolate", or "step-at-doses" for the staircase of Pmetrics 2.
    initial: "every-occasion", or "first-occasion" for resets that empty all compartments, as in Pmetrics 3.

    Raises InputError with the file, line and subject. A DataFrame's first row counts as line 2.
    """
    conventions = Conventions(date_order, addl_minus_one, covariates, initial)
    if not isinstance(data, Data):
        return parse_data(*table_content(data, sheet), conventions)
    if sheet is not None or conventions.chosen:
        raise InputError("these data are read already. Give the options with the file or the DataFrame.")
    return data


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

    ranges: (low, high) by name, for a library model's parameters or a model file's fixed effects. A range for
        `tlag` or `fa` gives a compartment model of the library a lag or a bioavailability.
    The rest serve library models only.
    assay: C0 to C3 of the assay's SD, for rows without their own.
    gamma, lambda_: one of them; the starting value. With neither, gamma starts at 1.
    fix_error: hold gamma or lambda at that value instead of estimating it.
    """
    bounds = {name.lower(): (float(low), float(high)) for name, (low, high) in (ranges or {}).items()}
    if name := _library_name(model):
        error = _library_error(name, assay, gamma, lambda_, fix_error)
        return library.library_model(name, bounds, error)
    if isinstance(model, Data | pd.DataFrame):
        raise InputError(f"data were given in place of the model. {ORDER_OF_FILES}")
    if not isinstance(model, Model | str | os.PathLike):
        raise InputError(
            f"the model is a {type(model).__name__}. Give a file, a name, or what a ModelBuilder's build() gives."
        )
    if not isinstance(model, Model) and not os.path.exists(model):
        raise InputError(
            f"{model}: there is no such model file, nor a model of that name in the library (see `npsa models`)."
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


def read_structure(model: PathLike | Model, points: TableSource | None = None) -> Model:
    """A model that is not to be fitted: one of the library needs no ranges and no error model.

    It gets a lag or a bioavailability if `points` has a column for it.
    """
    if name := _library_name(model):
        names = library.parameter_names(name, () if points is None else point_columns(points))
        return read_model(name, ranges=dict.fromkeys(names, (0, 1)), assay=(1, 0, 0, 0))
    return read_model(model)


def _library_name(model: PathLike | Model) -> str | None:
    """A file of the same name comes first."""
    name = None if isinstance(model, Model) else library.library_name(str(model))
    return None if name is None or Path(str(model)).is_file() else name


def _library_error(
    name: str, assay: Sequence[float] | None, gamma: float | None, lambda_: float | None, fixed: bool
) -> ErrorModel:
    default, scales = library.default_error(name), (ErrorScale.chosen(gamma, lambda_, fixed),)
    if default is None:
        if assay is None:
            raise InputError(f"{name} needs the assay's SD. Give it as --assay C0,C1,C2,C3 (in Python, assay=).")
        return ErrorModel(scales, (OutputAssay.of(assay),))
    error = default if assay is None else replace(default, assays=(OutputAssay.of(assay),))
    return error if gamma is None and lambda_ is None else replace(error, scales=scales)


def point_columns(source: TableSource) -> list[str]:
    return read_table(*table_content(source), ["prob"]).columns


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


def table_content(source: TableSource, sheet: str | None = None) -> tuple[bytes, str]:
    """The table as delimited text, and its name for messages."""
    if not isinstance(source, pd.DataFrame):
        if isinstance(source, Model) or _library_name(source):
            raise InputError(f"a model was given in place of a table. {ORDER_OF_FILES}")
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a {type(source).__name__} was given for a table. Give a file's path or a DataFrame.")
        return as_csv(read_bytes(source), str(source), sheet), str(source)
    table = source.reset_index() if any(source.index.names) and not set(source.index.names) & set(source) else source
    # A column of whole numbers turns to floats at the first gap or merge, and ID 7 must not become "7.0".
    text = table.to_csv(index=False, na_rep=".", lineterminator="\n", float_format=_shortest)
    return text.encode(), "DataFrame"


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
