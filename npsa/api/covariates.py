"""The function `covariates`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, as_names, require_between, require_count, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike


@guards_inputs
def covariates(
    run: Result | PathLike,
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
    progress: bool = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Find the covariates that act on a run's parameters, and write the model that has them.

    Parameters
    ----------
    run : Result or path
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
    progress : bool, default False
        Show the progress on standard error.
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
        `effects` has the forest plot's numbers, `spread` the variance explained, and `steps` the path of the search.
        `files["model.txt"]` is the model with the selected relations.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> table = pd.read_csv(data)
    >>> found = npsa.covariates(npsa.fit(table.assign(room=table.ID % 7), model))
    >>> found.table.selected.tolist()
    [False, False]
    """
    from npsa.analyses.covariates.findings import CovariateRequest, findings
    from npsa.api.analysis import carry_out
    from npsa.display.covariates import show_covariates

    require_count("seed", seed, least=0)
    for name, value in (("forward", forward), ("backward", backward)):
        if value is not None:
            require_between(name, value, 0, 1)
    if forward and backward and backward > forward:
        raise InputError(f"`backward` is {backward:g}, but must not be above forward, {forward:g}.")
    relations = as_names(only), as_names(never), as_names(always)
    request = CovariateRequest(*relations, as_names(categorical), as_names(continuous), forward, backward)
    count = thread_count(threads)
    return carry_out(
        lambda fitted, reporter: show_covariates(findings(fitted, request, seed, count, reporter)),
        run,
        out,
        force,
        figures,
        progress=progress,
        files=["model.txt"],
    )
