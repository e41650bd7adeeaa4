"""The function `structures`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_bolus, require_count, thread_count
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.comparison import Comparison
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


@guards_inputs
def structures(
    data: TableSource | Data,
    *,
    bolus: str | None = None,
    assay: Sequence[float] | None = None,
    sd_from: str = "prediction",
    folds: int = 5,
    labels: Mapping[str | int, str] | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Comparison:
    """Fit the library's structures, and choose among them.

    They are ranked by how well they predict held-out subjects.
    They have one to three compartments, a lag or none if the drug is absorbed, and gamma or lambda. Their ranges come
    from the data.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook. Its lowest output is fitted.
    bolus : {"oral", "iv"}, optional
        Whether doses with no duration are absorbed; by default they are if levels often rise after them.
    assay : four numbers, optional
        C0 to C3 of the assay's SD; by default 5% and a small constant, which gamma or lambda then enlarges.
    sd_from : {"observation", "prediction"}, default "prediction"
        The value from which the assay's SD is computed. Only the prediction ranks gamma and lambda fairly.
    folds : int, default 5
        The folds of the cross-validation.
    labels : dict of str, optional
        Names and units for the figures, as in 1=Vancomycin (mg/L), time=h or dose=mg.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    max_time : float, optional
        The seconds after which each fit stops and keeps what it has. The cross-validation has as long as all the
        fits together, and then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop as at Ctrl-C. Where there is nothing to keep, the call raises
        `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write. It gets each structure's run, and the chosen one again as `chosen`.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Comparison
        Its `chosen` is the simplest structure that comes near the best.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> npsa.structures(infusion()[0], folds=2).chosen[:11]
    'one_comp_iv'
    """
    from npsa.analyses.comparison.structures import candidates, with_lowest_output_only
    from npsa.api.compare import compare_results
    from npsa.api.comparison import comparison_folder, save_comparison
    from npsa.api.fit import fit
    from npsa.api.long_work import long_work, reporting
    from npsa.inputs.labels import Labels
    from npsa.inputs.sources import as_data
    from npsa.likelihood.ranks import world
    from npsa.results.comparison_folder import CHOSEN
    from pkmodels.error_model import require_sd_source

    require_bolus(bolus)
    require_sd_source(sd_from)
    require_count("folds", folds, least=2)
    read = world().together(lambda: with_lowest_output_only(as_data(data)))
    Labels().updated(labels, ["1", *read.covariates])
    if len(read.subjects) < folds:
        raise InputError(located(f"has {len(read.subjects)} subject(s), too few for {folds} folds.", read.source))
    with comparison_folder(out, force) as place:
        count = thread_count(threads, world().neighbours)
        with long_work(progress, cancel) as shown:
            models = dict(candidates(read, bolus, assay, count, shown.stage, sd_from))
        results = {}
        for number, (name, model) in enumerate(models.items(), start=1):
            with reporting(progress) as shown:
                shown.say(f"Fitting {name}, {number} of {len(models)} ...")
            folder = None if place is None else place.workplace / name
            results[name] = fit(
                read,
                model,
                out=folder,
                sd_from=sd_from,
                labels=labels,
                seed=seed,
                threads=threads,
                max_time=max_time,
                cancel=cancel,
                report=False,
                force=force,
            )
            if results[name].stop_reason == "interrupted":
                break
        time_to_validate = None if max_time is None else max_time * len(results)
        compared = compare_results(results, folds, "smooth", seed, threads, progress, cancel, time_to_validate)
        if place is not None:
            fitted = dict(results)
            if compared.chosen:
                fitted[CHOSEN] = results[compared.chosen]
                world().lead(lambda: fitted[CHOSEN].save(place.workplace / CHOSEN, force=force))
            save_comparison(compared, place, fitted, report=True, cancel=cancel)
    return compared
