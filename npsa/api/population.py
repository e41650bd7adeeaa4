"""The function `population`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike


@guards_inputs
def population(
    run: Result | PathLike,
    *,
    draws: int | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Analysis:
    """Describe a run's smooth population, which is the one for new patients, or draw from it.

    It is estimated when it is first needed, and then kept in the run's folder.

    Parameters
    ----------
    run : Result or path
        A finished run.
    draws : int, optional
        How many subjects to draw, as a points file with equal weights.
    seed : int, default 23
        The seed of the draws. The population itself follows the run's seed.
    threads : int, optional
        How many threads to use; by default all cores.
    progress : bool, default False
        Show the progress on standard error.
    out : path, optional
        The CSV file to write, with the draws if there are any, and otherwise the parameters' table.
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
    from npsa.analyses.publication.smooth_tables import description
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
    if path := Path(out) if out is not None and is_root() else None:
        check_destination(path.parent, [path.name], force, may_hold_run=True, before_work=True)
    found = carry_out(
        lambda fitted, reporter: show_population(description(fitted, draws, seed, threads, reporter)),
        run,
        None,
        force,
        "png",
        progress=progress,
    )
    if path:
        write_file(path, to_csv(found.table).encode())
    return found
