"""The function `tables`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_count, thread_count

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def tables(
    run: Result | Population | PathLike,
    *,
    bootstrap: int = 0,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Analysis:
    """Make a paper's tables of parameters, its methods and its subjects' curves.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run. Its labels give the units.
    bootstrap : int, default 0
        How often to estimate the population again from resampled subjects, for a second set of intervals. 200 or more
        give steady ones.
    seed : int, default 23
        The seed of the bootstrap and of the derived quantities. The population itself follows the run's seed.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write. Its page tables.html pastes into Word.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Analysis
        Its table `parameters` has the smooth population's `median` of each parameter and derived quantity, the
        between-subject variability, the correlations and the residual error. Each estimate has a 95% interval from
        `low` to `high`, and a relative standard error, `rse`. `profiles` has the curves on a fine grid, with
        90% intervals. `individuals` has the posterior of each subject's parameters.
        `files["methods.txt"]` is the paragraph, with its references.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion(), labels={1: "Drug (mg/L)", "time": "h", "dose": "mg"})
    >>> npsa.tables(run).table[["name", "unit"]].values.tolist()[:4]
    [['cl', 'L/h'], ['v', 'L'], ['ke', '1/h'], ['half-life', 'h']]
    """
    from npsa.analyses.publication.paper_tables import publication
    from npsa.api.analysis import carry_out
    from npsa.api.read_population import read_population
    from npsa.display.analyses import Shown
    from npsa.display.publication import show_publication

    opened = read_population(run)
    # A population from the literature has no run, so this raises. That comes first, as no other option could mend it.
    _ = opened.run
    require_count("seed", seed, least=0)
    require_count("bootstrap", bootstrap, least=0)
    threads_to_use = thread_count(threads)

    def analyse(support: Population, reporter: Progress) -> Shown:
        return show_publication(publication(support, bootstrap, seed, threads_to_use, reporter))

    return carry_out(analyse, opened, out, force, "png", progress=progress, cancel=cancel, max_time=max_time)
