"""The function `read_model`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


def read_model(
    model: PathLike | Model,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    assay: Sequence[float] | None = None,
    gamma: float | None = None,
    lambda_: float | None = None,
    fix_error: bool = False,
    data: TableSource | Data | None = None,
    threads: int | None = None,
    progress: bool | ProgressCallback = False,
) -> Model:
    """Read a Pmetrics model file, or build the library's model of that name.

    Parameters
    ----------
    model : path, name or model object
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
    ranges : dict of (low, high), optional
        The range of a library model's parameter, or of a fixed effect. A range for `tlag` or `fa` gives a library
        model a lag or a bioavailability.
    assay : four numbers, optional
        For a library model: C0 to C3 of the assay's SD, for the rows that have none of their own.
    gamma : float, optional
        For a library model: the starting gamma, which is 1 unless it or lambda is given.
    lambda_ : float, optional
        For a library model: the starting lambda, in the units of the observations. It takes the place of gamma,
        unless that is given too.
    fix_error : bool, default False
        For a library model: hold gamma or lambda at that value, and do not estimate it.
    data : path, DataFrame or the result of `read_data`, optional
        For a library model: the data from which to take the ranges that are not given, and the assay if that is not.
    threads : int, optional
        It has no effect, since finding ranges needs only one.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.

    Returns
    -------
    Model
        An object to pass to `fit` and the other functions.

    Examples
    --------
    >>> npsa.read_model("one_comp_iv", ranges={"ke": (0.01, 1), "v": (5, 100)}, assay=(0.1, 0.1, 0, 0))
    <Model one_comp_iv: ke, v>
    """
    from npsa.api.long_work import long_work
    from npsa.engine.ranges import lacks_ranges, model_for
    from npsa.inputs.models import as_model
    from npsa.inputs.sources import as_data

    options = ranges, assay, gamma, lambda_, fix_error
    if data is None or not lacks_ranges(model, ranges):
        return as_model(model, *options)
    with long_work(progress) as shown:
        shown.stage(f"Finding ranges for {model}")
        return model_for(as_data(data), str(model), *options)
