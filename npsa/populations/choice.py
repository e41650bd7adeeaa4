"""Which distribution an analysis uses: a run's smooth population, or its support points.

The *smooth population* is a mixture of normals that is estimated from the run's subjects when it is first needed.
"""

from npsa.populations.estimation import Tell
from npsa.populations.population import Population
from npsa.populations.smooth import smooth_fit
from npsa.populations.uncertainty.new_patients import with_uncertainty
from pkmodels.errors import InputError


def require_population(name: str | None) -> None:
    """Raise InputError unless this is a value of the option `population`."""
    if name not in (None, "smooth", "support"):
        raise InputError(f"`population` is {name!r}, but must be 'smooth' or 'support'.")


def require_support_points(population: Population) -> None:
    """Raise InputError unless the population is, or was made from, support points."""
    if population.unsmoothed.distribution.is_discrete:
        return
    run = population.origin.run
    if run is None:
        raise InputError("a population from the literature has no support points and no fitted subjects.")
    raise InputError(
        f"this needs support points, and a run of the method {run.method} has none. Use its smooth population, or fit "
        "again with `method='hybrid'`."
    )


def chosen_population(opened: Population, name: str | None, tell: Tell, threads: int | None = None) -> Population:
    """The population under the distribution that the user names, which is "smooth", "support" or None for the default.

    `opened` is a run under its support points, or a population that has none, which is returned as it is. A run's
    default is its smooth population, unless its points were given to `evaluate`. Smoothing may take a while, so check
    all other input first. `tell` is given the name of each stage of it.

    A smooth population comes with its uncertainty, and so with its fixed effects as further parameters.
    """
    if not _is_smooth_population_of_a_run(opened, name):
        return opened
    fit = smooth_fit(opened, tell, threads)
    if fit.record.uncertainty is None:  # An earlier release estimated it, and its doses must not change.
        return fit.population
    return with_uncertainty(fit.population, fit.mixture, fit.record.uncertainty)


def population_as_estimated(opened: Population, name: str | None, tell: Tell, threads: int | None = None) -> Population:
    """The `chosen_population` at its estimates, for a check of the model, which its uncertainty must not excuse."""
    if not _is_smooth_population_of_a_run(opened, name):
        return opened
    return smooth_fit(opened, tell, threads).population


def _is_smooth_population_of_a_run(opened: Population, name: str | None) -> bool:
    require_population(name)
    if name == "support":
        require_support_points(opened)
        return False
    run = opened.origin.run
    if run is None:
        return False
    # Points that were given to `evaluate` are the user's own population, and are smoothed only on request.
    return name == "smooth" or run.method != "evaluate"
