"""The function `validate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from collections.abc import Sequence
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def validate(
    run: Result | Population | PathLike,
    *,
    simulations: int = 1000,
    bins: int = 8,
    bin_edges: Sequence[float] | None = None,
    percentiles: Sequence[float] | None = None,
    after_dose: bool = False,
    stratify: str | None = None,
    folds: int = 5,
    bootstrap: int = 0,
    population: str | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    all_ranks: bool = False,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Check a fit by VPC, NPDE, cross-validation and bootstrap intervals.

    The run keeps the latest checks, and its report shows them.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run.
    simulations : int, default 1000
        How many replicates of the whole study to simulate.
    bins : int, default 8
        The most bins of time.
    bin_edges : list of float, optional
        The times at which to divide the VPC's bins; by default they are found from the samples. A sample at an edge
        is in the earlier bin. Samples before the first edge make a bin too, as do those after the last.
    percentiles : list of float, optional
        The percentiles that the VPC checks; by default 2.5, 50 and 97.5.
    after_dose : bool, default False
        Count time from the last dose.
    stratify : str, optional
        A covariate, or dose, by which to divide the subjects for the VPC.
    folds : int, default 5
        The folds of the cross-validation, or 0 for none. The population is estimated again for each.
    bootstrap : int, default 0
        How often to repeat the fit on resampled subjects, for intervals of the `population` that is checked. 200 or
        more give steady ones.
    population : {"smooth", "support"}, optional
        The population to check; by default the smooth one, or for a run of `evaluate` the given points.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    all_ranks : bool, default False
        Under MPI, deal the folds and the bootstrap's fits among the ranks. Every rank must then make this call.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Returns
    -------
    Analysis
        Its tables are `npde_tests`, `npde` and `vpc`, and if they were asked for `cross_validation` and `bootstrap`.
        `censored` has the shares of censored samples, if there are any. Its warnings flag a misfit.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> list(npsa.validate(run, simulations=200, folds=2).tables)
    ['npde_tests', 'npde', 'vpc', 'cross_validation']
    """
    from npsa.analyses.checks.validation import CheckedPopulation, ValidationRequest, validation
    from npsa.api.analysis import delivered, require_destination
    from npsa.api.long_work import long_work
    from npsa.api.read_population import read_population
    from npsa.api.result import write_page
    from npsa.api.support_points import with_points_if_asked
    from npsa.display.analyses import show_validation
    from npsa.engine.resampling import with_refits
    from npsa.likelihood.ranks import Ranks, is_root, world
    from npsa.results.checks import Checks
    from npsa.results.destination import PAGE
    from npsa.results.run import Run

    request = ValidationRequest(
        simulations=simulations,
        bins=bins,
        bin_edges=bin_edges,
        percentiles=percentiles,
        after_dose=after_dose,
        stratify=stratify,
        folds=folds,
        bootstrap=bootstrap,
        distribution=population,
        seed=seed,
        threads=threads,
    )
    ranks = world() if all_ranks else Ranks()

    def make_checks() -> tuple[Checks, Run, CheckedPopulation]:
        opened = with_points_if_asked(read_population(run), population, progress, cancel, max_time)
        # A population from the literature has no run. That is said first, since no other option could mend it.
        checked_run = opened.run
        require_destination(out, force, figures)
        with long_work(progress, cancel, max_time) as reporter:
            checks, checked = validation(opened, request, reporter, ranks)
        return checks, checked_run, checked

    checks, checked_run, checked = with_refits(ranks, threads, make_checks, cancel=cancel, max_time=max_time)
    analysis = delivered(show_validation(checks, checked_run, checked), out, force, figures)

    # A report that the run's folder has is written again, so that it shows these checks.
    run_folder = checked_run._kept.folder
    if is_root() and run_folder and (run_folder / PAGE).exists():
        write_page(checked_run, run_folder, threads)
    return analysis
