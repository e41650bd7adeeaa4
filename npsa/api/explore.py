"""The function `explore`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.read_model import read_model
from npsa.inputs.options import require_bolus

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def explore(
    data: TableSource | Data,
    model: PathLike | Model | None = None,
    *,
    bolus: str | None = None,
    labels: Mapping[str | int, str] | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Look at the data before a fit: profiles, covariates, suspect rows, NCA, and what a model's ranges allow.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object, optional
        A model whose ranges are to be drawn over the data.
    bolus : {"oral", "iv"}, optional
        Whether doses with no duration are absorbed; by default they are if levels often rise after them.
    labels : dict of str, optional
        Names and units for the figures, as in 1=Vancomycin (mg/L), time=h or dose=mg.
    progress : bool, default False
        Show the progress on standard error.
    out : path, optional
        The folder to write. Its page is explore.html.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Returns
    -------
    Analysis
        Its tables are `samples`, with the time after each dose; `covariates`, by subject; and `nca`, if the data allow.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> npsa.explore(*infusion()).figures
    ['profiles_1', 'by_dose_1', 'ranges_1']
    """
    from npsa.analyses.data.exploration import exploration
    from npsa.api.analysis import delivered, require_destination
    from npsa.api.long_work import long_work
    from npsa.display.exploration import show_exploration
    from npsa.inputs.labels import Labels, labelled
    from npsa.inputs.sources import as_data

    require_bolus(bolus)
    require_destination(out, force, figures)
    read = as_data(data)
    parsed = None if model is None else read_model(model, data=read, progress=progress)
    with long_work(progress) as shown:
        found = exploration(read, parsed, bolus, Labels().updated(labels, labelled(read, parsed)), shown.stage)
    return delivered(show_exploration(found), out, force, figures)
