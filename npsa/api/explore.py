"""The function `explore`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import require_bolus, require_count, thread_count

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.engine.progress import ProgressCallback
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
    seed: int = 0,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Plot the data before a fit, and find suspect rows.

    It shows the profiles, the covariates, NCA, and what a model's ranges allow.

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
    seed : int, default 0
        The seed of the points that are drawn from the model's ranges.
    threads : int, optional
        It has no effect, since the work needs only one.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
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
    from npsa.engine.ranges import lacks_ranges, model_for
    from npsa.inputs.labels import Labels, labelled
    from npsa.inputs.models import as_model
    from npsa.inputs.sources import as_data

    require_bolus(bolus)
    require_count("seed", seed, least=0)
    thread_count(threads)  # It refuses a count that is not valid.
    require_destination(out, force, figures)
    read = as_data(data)
    with long_work(progress, cancel, max_time) as reporter:
        parsed = None
        if model is not None and lacks_ranges(model, None):
            parsed = model_for(read, str(model))
        elif model is not None:
            parsed = as_model(model)
        found = exploration(read, parsed, bolus, Labels().updated(labels, labelled(read, parsed)), reporter.stage, seed)
    return delivered(show_exploration(found), out, force, figures)
