"""The function `nca`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_bolus, require_count, require_seed_and_threads
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


@guards_inputs
def nca(
    data: TableSource | Data,
    *,
    input: int = 1,
    bolus: str | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    out: PathLike | None = None,
    force: bool = False,
) -> Analysis:
    """Do a non-compartmental analysis of each sampled dose.

    It gives the AUC, peak, half-life and clearance of each dose that has three or more levels.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    input : int, default 1
        The input whose doses are analysed, counted from 1. A dose of the same drug by another input ends a profile.
    bolus : {"oral", "iv"}, optional
        Whether doses with no duration are absorbed; by default the levels decide. Where they cannot, such doses
        get no areas.
    seed : int, default 23
        It has no effect here, since nothing is drawn at random.
    threads : int, optional
        The most threads to use, though this work needs only one.
    out : path, optional
        The folder to write.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Analysis
        Its table `nca` has a row for each profile, and `nca_summary` their medians and ranges.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": 1, "time": [0, 2, 4, 6], "dose": [100, None, None, None], "out": [None, 8, 4, 2]})
    >>> print(npsa.nca(rows).table.half_life.round(6).tolist())
    [2.0]
    """
    from npsa.analyses.data.nca_table import non_compartmental_analysis
    from npsa.api.analysis import delivered, require_destination
    from npsa.display.exploration import show_nca
    from npsa.inputs.sources import as_data

    require_count("input", input)
    require_bolus(bolus)
    require_seed_and_threads(seed, threads)
    require_destination(out, force, "png")
    read = as_data(data)
    found = non_compartmental_analysis(read, input, bolus)
    if found.table.empty:
        text = "no dose is followed by three measurable levels before the next. Sparse data need a model: fit one."
        raise InputError(located(text, read.source))
    return delivered(show_nca(found), out, force, "png")
