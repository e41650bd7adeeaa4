"""The function `population`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.destinations import names_a_folder
from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def population(
    run: Result | Population | PathLike,
    *,
    draws: int | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Analysis:
    """Describe a run's smooth population, or draw from it.

    That is the one for new patients. It is estimated when it is first needed, and then kept in the run's folder.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run.
    draws : int, optional
        How many subjects to draw, as a points file with equal weights.
    seed : int, default 23
        The seed of the draws. The population itself follows the run's seed.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        A folder that exists or ends in a slash, which gets every table; or else a CSV file for the first table.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Analysis
        Its tables are `draws`, if they were asked for; `parameters`, with each one's mean, SD, CV, median, 5th and
        95th percentile and shrinkage; `estimates`, with the log-likelihood, its Monte Carlo error, and gamma, lambda
        and the fixed effects; `groups`, `correlations`, `candidates` and `subjects`.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> npsa.population(run).table.parameter.tolist()
    ['cl', 'v']
    >>> npsa.population(run, draws=500).table.shape
    (500, 3)
    """
    from npsa.analyses.publication.smooth_tables import smooth_tables
    from npsa.api.analysis import carry_out
    from npsa.display.population import show_population
    from npsa.likelihood.ranks import is_root
    from npsa.results.csv_tables import to_csv
    from npsa.results.destination import check_destination
    from npsa.results.saving import write_file

    require_count("seed", seed, least=0)
    if draws is not None:
        require_count("draws", draws)
        require_between("draws", draws, 0, 2e6)

    def describe(opened: Population, reporter: Progress) -> Shown:
        return show_population(smooth_tables(opened, draws, seed, threads, reporter))

    folder = None
    file = None
    if out is not None and names_a_folder(out):
        folder = out
    elif out is not None and is_root():
        file = Path(out)
        check_destination(file.parent, [file.name], force, may_hold_run=True, before_work=True)
    found = carry_out(describe, run, folder, force, "png", progress=progress, cancel=cancel, max_time=max_time)
    if file is not None:
        write_file(file, to_csv(found.table).encode())
    return found
