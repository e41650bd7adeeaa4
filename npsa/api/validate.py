"""The function `validate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike


@guards_inputs
def validate(
    run: Result | PathLike,
    *,
    simulations: int = 1000,
    bins: int = 8,
    after_dose: bool = False,
    stratify: str | None = None,
    folds: int = 5,
    bootstrap: int = 0,
    population: str | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    all_ranks: bool = False,
    progress: bool = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Check a fit: predictive checks, NPDE, cross-validation and bootstrap intervals.

    The run keeps the latest checks, and its report shows them.

    Parameters
    ----------
    run : Result or path
        A finished run.
    simulations : int, default 1000
        How many replicates of the whole study to simulate.
    bins : int, default 8
        The most bins of time.
    after_dose : bool, default False
        Count time from the last dose.
    stratify : str, optional
        A covariate, or dose, by which to divide the subjects for the VPC.
    folds : int, default 5
        The folds of the cross-validation, or 0 for none. The population is estimated again for each.
    bootstrap : int, default 0
        How often to repeat the fit on resampled subjects, for intervals of the support points' summaries. 200 or more
        give steady ones.
    population : {"smooth", "support"}, optional
        The population to check; by default the smooth one, or for a run of `evaluate` the given points.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    all_ranks : bool, default False
        Under MPI, deal the folds and the bootstrap's fits among the ranks. Every rank must then make this call.
    progress : bool, default False
        Show the progress on standard error.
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
    from npsa.analyses.checks.validation import validation
    from npsa.api.analysis import delivered, require_destination
    from npsa.api.long_work import long_work
    from npsa.api.read_population import read_population
    from npsa.api.result import write_page
    from npsa.display.analyses import show_validation
    from npsa.engine.resampling import with_refits
    from npsa.likelihood.ranks import Ranks, is_root, world
    from npsa.results.checks import Checks
    from npsa.results.destination import PAGE
    from npsa.results.run import Run

    ranks = world() if all_ranks else Ranks()

    def checks() -> tuple[Checks, Run]:
        require_destination(out, force, figures)
        fitted = read_population(run)
        with long_work(progress) as reporter:
            refits = (folds, bootstrap, population, seed, threads, reporter, ranks)
            return validation(fitted, simulations, bins, after_dose, stratify, *refits), fitted.run

    found, checked = with_refits(ranks, threads, checks)
    analysis = delivered(show_validation(found, checked), out, force, figures)
    if is_root() and (folder := checked._kept.folder) and (folder / PAGE).exists():
        write_page(checked, folder)
    return analysis
