"""The function `assay`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_seed_and_threads

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.inputs.sources import PathLike, TableSource


@guards_inputs
def assay(
    pairs: TableSource,
    *,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Find an assay's error polynomial, C0 to C3, from its SDs.

    Parameters
    ----------
    pairs : path or DataFrame
        A table with the columns concentration and sd.
    seed : int, default 23
        It has no effect here, since nothing is drawn at random.
    threads : int, optional
        The most threads to use, though this work needs only one.
    out : path, optional
        The folder to write.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Returns
    -------
    Analysis
        Its table has the coefficients and `r2` at each degree, whether the SD stays `positive`, and which is `chosen`.
        `worst_ratio` is the factor by which it misses its worst pair. `fit` is "ordinary" for least squares, or
        "relative" where that missed a pair by over 1.5 times; `r2` is then of the SDs' logarithms.

    Examples
    --------
    >>> found = npsa.assay(pd.DataFrame({"concentration": [0, 5, 10, 20], "sd": [0.1, 0.35, 0.6, 1.1]})).table
    >>> found[found.chosen][["c0", "c1"]].round(6).values.tolist()
    [[0.1, 0.05]]
    """
    from npsa.analyses.data.assay import assay_fit
    from npsa.api.analysis import delivered, require_destination
    from npsa.display.exploration import show_assay

    require_seed_and_threads(seed, threads)
    require_destination(out, force, figures)
    return delivered(show_assay(assay_fit(pairs)), out, force, figures)
