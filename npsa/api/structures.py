"""The function `structures`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_bolus, require_count
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.comparison import Comparison
    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.results.comparison_folder import ComparisonFolder
    from pkmodels.subjects import Data


@guards_inputs
def structures(
    data: TableSource | Data,
    *,
    bolus: str | None = None,
    assay: Sequence[float] | None = None,
    sd_from: str = "prediction",
    folds: int | None = None,
    find_covariates: bool = False,
    labels: Mapping[str | int, str] | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Comparison:
    """Choose a structure from the library, and fit it.

    The search changes the absorption, the number of compartments and the elimination in turn. Each candidate gets
    ranges from the data and a log-normal fit, and is scored on held-out subjects. The chosen one then gets its smooth
    population.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook. Its lowest output is fitted.
    bolus : {"oral", "iv"}, optional
        Whether doses with no duration are absorbed; by default they are if levels often rise after them.
    assay : four numbers, optional
        C0 to C3 of the assay's SD; by default 5% and a small constant, which gamma or lambda then enlarges.
    sd_from : {"observation", "prediction"}, default "prediction"
        The value from which the assay's SD is computed. Only the prediction gives a true density.
    folds : int, optional
        Cross-validate each candidate in so many folds, which is slow. By default each subject is left out in turn,
        which needs no further fit.
    find_covariates : bool, default False
        Go on to find the chosen structure's covariates, fit the model with them, and make its tables.
    labels : dict of str, optional
        Names and units for the figures, as in 1=Vancomycin (mg/L), time=h or dose=mg.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    max_time : float, optional
        The seconds after which each fit stops and keeps what it has. A candidate that was stopped is not
        ranked, and if it is the first, the call raises TimeoutError. Nothing follows a full fit that was stopped.
    cancel : threading.Event, optional
        Set it from another thread to stop as at Ctrl-C. Where there is nothing to keep, the call raises
        `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write. It gets each candidate's run, and the chosen structure's full fit as `chosen`. With
        `find_covariates` it also gets `covariates`, `final` and `tables`.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Comparison
        Its `chosen` names the simplest structure that is not clearly worse than another, and that passes the check of
        sense. Its `final` is the full fit.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> compared = npsa.structures(infusion()[0])
    >>> compared.chosen, compared.final.method
    ('one_comp_iv', 'smooth')
    """
    from npsa.analyses.comparison.structures import with_lowest_output_only
    from npsa.api.analysis import require_destination
    from npsa.api.comparison import comparison_folder
    from npsa.api.structure_search import FitSettings, StructureSearch, carried_through_covariates
    from npsa.inputs.labels import Labels
    from npsa.inputs.sources import as_data
    from npsa.likelihood.ranks import world
    from npsa.results.comparison_folder import COVARIATES, TABLES
    from npsa.results.run import was_cut_short
    from pkmodels.error_model import require_sd_source

    require_bolus(bolus)
    require_sd_source(sd_from)
    if folds is not None:
        require_count("folds", folds, least=2)
    read = world().together(lambda: with_lowest_output_only(as_data(data)))
    Labels().updated(labels, ["1", *read.covariates])
    if len(read.subjects) < (folds or 2):
        purpose = "to leave one out" if folds is None else f"for {folds} folds"
        raise InputError(located(f"has {len(read.subjects)} subject(s), too few {purpose}.", read.source))

    settings = FitSettings(read, sd_from, labels, seed, threads, max_time, cancel, progress)
    with comparison_folder(out, force) as place:
        if place is not None and find_covariates:
            world().together(lambda: require_destination(place.folder / COVARIATES, force, "png", ["model.txt"]))
            world().together(lambda: require_destination(place.folder / TABLES, force, "png"))
        compared = StructureSearch(settings, assay, folds, place).run(bolus)
        chosen_run = compared.final
        try:
            if find_covariates and chosen_run is not None and not was_cut_short(chosen_run):
                compared = carried_through_covariates(compared, settings)
        except (KeyboardInterrupt, CancelledError):
            # The choice of structure is whole, and is worth keeping unless it would replace a finished search.
            if place is not None and not place.keeps_earlier:
                _save(compared, chosen_run, place, cancel)
            raise
        if place is not None:
            _save(compared, chosen_run, place, cancel)
    return compared


def _save(compared: Comparison, chosen_run: Result | None, place: ComparisonFolder, cancel: Event | None) -> None:
    """Write what the folder still lacks, since the candidates' runs were saved as they were fitted."""
    from npsa.api.comparison import save_comparison, was_interrupted
    from npsa.likelihood.ranks import world
    from npsa.results.comparison_folder import CHOSEN, FINAL

    full_fits = {}
    if chosen_run is not None:
        full_fits[CHOSEN] = chosen_run
    if compared.final is not None and (compared.analyses or compared.final is not chosen_run):
        full_fits[FINAL] = compared.final

    def save_full_fits() -> None:
        for name, run in full_fits.items():
            run.save(place.workplace / name, force=place.force, report=not was_interrupted(full_fits))

    def save_analyses() -> None:
        for name, analysis in compared.analyses.items():
            analysis.save(place.folder / name, force=place.force)

    world().lead(save_full_fits)
    save_comparison(compared, place, {**compared.results, **full_fits}, report=True, cancel=cancel)
    world().lead(save_analyses)
