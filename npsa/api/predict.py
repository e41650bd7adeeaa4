"""The function `predict`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_count, thread_count

if TYPE_CHECKING:
    import pandas as pd

    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def predict(
    data: TableSource | Data,
    model: PathLike | Model,
    points: TableSource,
    *,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    out: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Predict each observation at given parameter values.

    As in `evaluate`, a run's own theta.csv and model bring its fixed effects and its reading of the data.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
        A library model needs no ranges here.
    points : path or DataFrame
        Points, with a column for each parameter.
    seed : int, default 23
        It has no effect here, since nothing is drawn at random.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    solver : {"auto", "cvode", "scikits-odes"}, default "auto"
        The last two send every solve through CVODE, which is far slower.
    out : path, optional
        The folder to write, which gets predictions.csv.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    DataFrame
        The columns are id, block, time, outeq, point and pred. `block` and `outeq` count from 1, and `point` from 0.
        Where a solve fails, `pred` is NaN and a Python warning says why.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": 1, "time": [0, 10], "dose": [100, None], "out": [None, -99]})
    >>> npsa.predict(rows, "one_comp_iv", pd.DataFrame({"ke": [0.1], "v": [10]})).pred.round(3).tolist()
    [3.679]
    """
    from npsa.analyses.checks.point_predictions import predictions_at
    from npsa.api.analysis import require_destination
    from npsa.api.destinations import delivered_table
    from npsa.engine.stopping import interruptible

    require_count("seed", seed, least=0)
    require_destination(out, force, "png")
    with interruptible():
        table, notes = predictions_at(data, model, points, thread_count(threads), solver)
    return delivered_table("predictions", table, notes, out, force)
