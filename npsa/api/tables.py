"""The function `tables`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_count, thread_count

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike


@guards_inputs
def tables(
    run: Result | PathLike,
    *,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Analysis:
    """Make what a paper needs: the parameter table, a paragraph of methods, and each subject's curves.

    Parameters
    ----------
    run : Result or path
        A finished run. Its labels give the units.
    seed : int, default 23
        The seed of the intervals. The population itself follows the run's seed.
    threads : int, optional
        How many threads to use; by default all cores.
    progress : bool, default False
        Show the progress on standard error.
    out : path, optional
        The folder to write. Its page tables.html pastes into Word.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    Analysis
        Its table `parameters` has the smooth population's `median` of each parameter and derived quantity, that
        median's 95% interval from `low` to `high`, and the spread. `profiles` has the curves on a fine grid.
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
    from npsa.display.publication import show_publication

    require_count("seed", seed, least=0)
    count = thread_count(threads)
    return carry_out(
        lambda fitted, reporter: show_publication(publication(fitted, seed, count, reporter)),
        run,
        out,
        force,
        "png",
        progress=progress,
    )
