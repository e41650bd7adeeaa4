"""The function `population`."""

from __future__ import annotations

from dataclasses import replace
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
    variation: str | None = None,
    visits: str | None = None,
    residual_error: str | None = None,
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
    With `variation`, `visits` or `residual_error` it is estimated again, and replaces the one that was kept. Those of
    the three that are left out stay as they were last given.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run.
    variation : str, optional
        The variation within subjects that the smooth population has, as in "CL drift; F visits 25%". A value that is
        left out is estimated. With "auto" the data choose, and "none" rules it out.
    visits : str, optional
        The data's column that marks the visits, for inter-occasion variability; or "resets", for EVID 4.
    residual_error : {"auto", "model", "combined", "lognormal", "student", "blunders"}, optional
        That of the smooth population. With "auto" the data choose, unless the model states it. "model" is the
        model's own, as it was fitted.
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
        95th percentile and shrinkage; `estimates`, with the log-likelihood, its Monte Carlo error, the residual error
        and the fixed effects; `variation`, with the CV of each term within subjects, its 95% interval and any memory;
        `samples`, with each one's chance of being a blunder; `groups`, `correlations`, `candidates` and `subjects`.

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
    from npsa.inputs.smooth_request import given_options
    from npsa.likelihood.ranks import is_root
    from npsa.results.csv_tables import to_csv
    from npsa.results.destination import check_destination
    from npsa.results.saving import write_file

    require_count("seed", seed, least=0)
    if draws is not None:
        require_count("draws", draws)
        require_between("draws", draws, 0, 2e6)

    options = given_options({"variation": variation, "visits": visits, "residual_error": residual_error})

    def describe(opened: Population, reporter: Progress) -> Shown:
        notes = _estimate_again(opened, options, threads, reporter) if options else []
        shown = show_population(smooth_tables(opened, draws, seed, threads, reporter))
        return replace(shown, warnings=[*shown.warnings, *notes])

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


def _estimate_again(support: Population, options: dict[str, str], threads: int | None, reporter: Progress) -> list[str]:
    """Replace the run's smooth population, and draw its report again if it had one. It gives notes on what went."""
    from npsa.api.result import write_page
    from npsa.populations.smooth import estimate_again
    from npsa.results.destination import PAGE
    from pkmodels.errors import listing
    from pkmodels.notes import Kind, Level, Note

    removed = estimate_again(support, options, reporter.stage, threads)
    folder = support.run._kept.folder
    if PAGE in removed and folder is not None:
        reporter.stage("Drawing the report")
        write_page(support.run, folder, threads)
        removed.remove(PAGE)
    if not removed:
        return []
    text = (
        f"What rested on the earlier smooth population was removed from the run: {listing(removed)}. "
        "`npsa validate` and `npsa report` make them again."
    )
    return [Note(text, Kind.SAVING, Level.NOTE)]
