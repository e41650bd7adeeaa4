"""The function `covariates`, which searches for the covariates that act on a run's parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, as_names, require_between, require_count, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def covariates(
    run: Result | Population | PathLike,
    *,
    only: Sequence[str] = (),
    never: Sequence[str] = (),
    always: Sequence[str] = (),
    categorical: Sequence[str] = (),
    continuous: Sequence[str] = (),
    forward: float | None = None,
    backward: float | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Find the covariates that act on a run's parameters, and write their model.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run. Each numeric covariate of its data is tried on each random parameter.
    only : list of str, optional
        Try only these relations, such as cl:crcl, cl:wt:power, or wt for all that it is in. The forms are power,
        exponential and categorical.
    never : list of str, optional
        Do not try these relations.
    always : list of str, optional
        Put these relations in from the start, and keep them.
    categorical : list of str, optional
        Covariates whose values are categories; by default those with two values, or with up to five whole numbers.
    continuous : list of str, optional
        Covariates that are not categories, although they have few values.
    forward : float, optional
        The p below which a relation enters; by default four times the backward one, up to 0.05.
    backward : float, optional
        The p below which a relation stays; by default 0.05 over the number tried.
    seed : int, default 23
        The same seed gives the same result, on any number of threads.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write, which also gets model.txt.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Returns
    -------
    Analysis
        Its table `covariates` has each relation's `estimate`, 95% interval and `p`, and whether it was `selected`.
        `effects` has the forest plot's numbers, `spread` the between-subject variability that is explained, and `steps`
        the path of the search. `files["model.txt"]` is the model with the selected relations, whose
        coefficients a fit of it estimates again.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> table = pd.read_csv(data)
    >>> found = npsa.covariates(npsa.fit(table.assign(room=table.ID % 7), model))
    >>> found.table.selected.tolist()
    [False, False]
    """
    from npsa.analyses.covariates.findings import CovariateRequest, covariate_findings
    from npsa.api.analysis import carry_out
    from npsa.display.covariates import show_covariates

    require_count("seed", seed, least=0)
    _require_thresholds(forward, backward)
    request = CovariateRequest(
        only=as_names(only),
        never=as_names(never),
        always=as_names(always),
        categorical=as_names(categorical),
        continuous=as_names(continuous),
        forward=forward,
        backward=backward,
    )
    threads_to_use = thread_count(threads)

    def search(population: Population, reporter: Progress) -> Shown:
        return show_covariates(covariate_findings(population, request, seed, threads_to_use, reporter))

    return carry_out(
        search, run, out, force, figures, progress=progress, cancel=cancel, max_time=max_time, files=["model.txt"]
    )


def _require_thresholds(forward: float | None, backward: float | None) -> None:
    """Raise InputError unless each p that is given lies between 0 and 1, and staying is no easier than entering."""
    if forward is not None:
        require_between("forward", forward, 0, 1)
    if backward is not None:
        require_between("backward", backward, 0, 1)
    if forward and backward and backward > forward:
        raise InputError(f"`backward` is {backward:g}, but must not be above `forward`, {forward:g}.")
