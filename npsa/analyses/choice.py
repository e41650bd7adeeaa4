"""Which population an analysis uses."""

from npsa.engine.progress import Progress
from npsa.populations.fitted import Fitted
from npsa.populations.literature import Literature
from npsa.populations.smooth import smoothed
from pkmodels.errors import InputError


def require_population(population: str | None) -> None:
    if population not in (None, "smooth", "support"):
        raise InputError(f"`population` is {population!r}, but must be 'smooth' or 'support'.")


def _is_smooth(fitted: Fitted, population: str | None) -> bool:
    """By default a fit is smoothed. Points that were given to `evaluate` are the user's own population, and are not."""
    require_population(population)
    return population == "smooth" or (population is None and fitted.result.method != "evaluate")


def under(fitted: Fitted, population: str | None, progress: bool, threads: int | None = None) -> Fitted:
    """The run under the population that was asked for. That may take a while, so check other input first."""
    if isinstance(fitted, Literature):
        require_population(population)
        if population == "support":
            raise InputError("a population from the literature has no support points and no fitted subjects.")
        return fitted
    if not _is_smooth(fitted, population):
        return fitted
    with Progress(progress) as shown:
        return smoothed(fitted, shown.stage, threads)


def under_sampling(fitted: Fitted, sampling: str | None, progress: bool, threads: int | None = None) -> Fitted:
    if sampling not in (None, "smooth", "support", "split"):
        raise InputError(f"`sampling` is {sampling!r}, but must be 'smooth', 'support', 'split' or 'posterior'.")
    return under(fitted, "support" if sampling == "split" else sampling, progress, threads)
