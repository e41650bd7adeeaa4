"""Ranges for a library model, from the data: around a pooled fit, and then widened where the weight presses."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.engine.search import fit_mixture
from npsa.fitters.hybrid import HybridFitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.inputs.administrations import last_doses_of_drug
from npsa.inputs.models import as_model
from npsa.inputs.options import DEFAULT_SEED
from npsa.inputs.sources import library_name
from npsa.inputs.subset import as_only_output
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import observation_rows
from npsa.results.range_advice import MUCH_WEIGHT, weight_on_edges
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.library import STRUCTURES, Structure, parameter_names
from pkmodels.model import Model
from pkmodels.subjects import Data

Ranges = dict[str, tuple[float, float]]

_CV = 0.05  # of the assay that is assumed. Gamma or lambda adds the rest.
_WIDER, _MOST_WIDENINGS = 3.0, 4
_WORTH_IT = 0.5  # the log-likelihood that a widening must gain
_CYCLES = 1  # of each trial fit


def lacks_ranges(model: object, ranges: Collection[str] | None) -> bool:
    """Whether it names a compartment model of the library, which has a parameter with no range."""
    given = {each.lower() for each in ranges or ()}
    return (name := library_name(model)) in STRUCTURES and not given.issuperset(parameter_names(str(name)))


def assumed_assay(data: Data) -> tuple[float, float, float, float]:
    """5% of the level, and of half the lower quartile besides."""
    levels = [each.value for subject in data.subjects for each in subject.observations if (each.value or 0) > 0]
    if not levels:
        raise InputError(located("has no OUT above 0, so there is nothing to take ranges from.", data.source))
    return _rounded(_CV * float(np.quantile(np.array(levels), 0.25)) / 2), _CV, 0.0, 0.0


def model_for(
    data: Data,
    name: str,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    assay: Sequence[float] | None = None,
    gamma: float | None = None,
    lambda_: float | None = None,
    fix_error: bool = False,
    *,
    with_lag: bool = False,
    threads: int = 1,
    tell: Callable[[str], None] = lambda _: None,
) -> Model:
    """The library's model, with a range from the data for each parameter that has none. Its notes say which."""
    name = str(library_name(name))
    given = {key.lower(): value for key, value in (ranges or {}).items()}
    data = as_only_output(data)
    coefficients = assumed_assay(data) if assay is None else assay

    def built(found: Ranges) -> Model:
        return as_model(name, found | given, coefficients, gamma, lambda_, fix_error)

    tell(f"Finding ranges for {name}")
    first = _around(_Pooled.of(data, STRUCTURES[name].depot), STRUCTURES[name], with_lag)
    free = {key: (_rounded(low), _rounded(high)) for key, (low, high) in first.items() if key not in given}
    model = built(found := _widened(data, lambda each: built(each).with_sd_from("prediction"), free, threads))
    shown = listing((f"{key} {low:g} to {high:g}" for key, (low, high) in found.items()), 20)
    notes = [f"These ranges came from the data: {shown}. `ranges` sets one."]
    if assay is None:
        rows = [each for subject in data.subjects for each in subject.observations]
        if not all(each.assay for each in rows):
            notes.append(f"The assay's SD was taken as {coefficients[0]:g} + {_CV:g} x the level. `assay` sets it.")
            model = model.with_sd_from("prediction")
    return replace(model, notes=(*model.notes, *notes))


@dataclass(frozen=True)
class _Pooled:
    """One compartment that all subjects share, and the shortest and longest times that the samples can tell of."""

    cl: float
    v: float
    ka: float
    soonest: float
    longest: float

    @classmethod
    def of(cls, data: Data, depot: bool) -> "_Pooled":
        """Least squares on a nearly logarithmic scale. Absorption is held to be faster than elimination."""
        from scipy.optimize import least_squares  # slow to load, and few fits need it

        observed = observation_rows(data)["obs"].to_numpy()
        (after, amounts) = last_doses_of_drug(data)
        if not (usable := (observed > 0) & (amounts > 0)).any():
            raise InputError(located("has no OUT above 0 after a dose, so it suggests no ranges.", data.source))
        soonest = float(np.quantile(after[usable], 0.05))
        longest = float(after[usable].max())
        names = "one_comp_bolus" if depot else "one_comp_iv"
        model = as_model(names, dict.fromkeys(parameter_names(names), (0, 1)), (1, 0, 0, 0))
        accuracy = Accuracy(data, model, "auto")
        floor = np.quantile(observed[usable], 0.1)
        solver = accuracy.for_search()
        everyone = np.arange(len(data.subjects))
        is_sample = np.arange(solver.width) < np.array(accuracy.system.samples)[:, None]

        def misses(logs: Floats) -> Floats:
            ke, v, faster = np.exp(logs)
            point = [ke + faster, ke, v] if depot else [ke, v]
            predicted = solver.solve(everyone, np.tile(point, (len(everyone), 1))).predictions[is_sample]
            return np.nan_to_num(np.log((predicted + floor) / (observed.clip(0) + floor)))[np.isfinite(observed)]

        volume = np.median(amounts[usable] / observed[usable])
        low, high = np.log([[1e-3 / longest, volume / 1e3, 0.5 / longest], [5 / soonest, volume * 1e3, 3 / soonest]])
        starts = [np.log([rate / longest, volume, 1 / soonest]).clip(low, high) for rate in (0.1, 1, 4)]
        fits = [least_squares(misses, start, bounds=(low, high), diff_step=1e-4, ftol=1e-5) for start in starts]
        ke, v, faster = np.exp(min(fits, key=lambda fit: fit.cost).x)
        return cls(ke * v, v, ke + faster, soonest, max(longest, 1 / ke, 4 * soonest))


def _around(pooled: _Pooled, structure: Structure, with_lag: bool) -> Ranges:
    cl = pooled.cl
    v = pooled.v
    ke = pooled.cl / pooled.v
    count = len(structure.exchange)
    ranges = {"ka": (max(pooled.ka / 10, ke), pooled.ka * 10)} if structure.depot else {}
    ranges[structure.elimination] = (cl / 6, cl * 6) if structure.elimination == "cl" else (ke / 6, ke * 6 * 2**count)
    # Two peripheral compartments share out the rates that the samples can tell of, so that they cannot swap places.
    rates = np.geomspace(1 / pooled.soonest, 0.1 / pooled.longest, count + 1).tolist()
    for (first, second), fast, slow in zip(structure.exchange, rates, rates[1:], strict=False):
        by_clearance = structure.elimination == "cl"
        ranges[first], ranges[second] = ((slow * v, fast * v), (v / 20, v * 5)) if by_clearance else [(slow, fast)] * 2
    ranges[structure.volume] = (v / 5 / 2**count, v * 5)
    return ranges | ({"tlag": (0.0, max(2 * pooled.soonest, 1 / pooled.ka))} if with_lag else {})


def _widened(data: Data, built: Callable[[Ranges], Model], ranges: Ranges, threads: int) -> Ranges:
    """Weight that follows an edge and gains nothing by it shows a parameter that the data do not determine."""

    def tried(each: Ranges, prior: Floats | None) -> tuple[Mixture, dict[tuple[str, str], float]]:
        accuracy = Accuracy(data, built(each), "auto")
        likelihood = PKLikelihood([accuracy.for_search() for _ in range(threads)])
        mixture = fit_mixture(likelihood, HybridFitter(max_cycles=_CYCLES), np.random.default_rng(DEFAULT_SEED), prior)[
            0
        ]
        edges = weight_on_edges(likelihood.theta, mixture).items()
        return mixture, {(key, side): share for (key, side, bound), share in edges if key in each and share and bound}

    mixture, pressed = tried(ranges, None)
    for _ in range(_MOST_WIDENINGS):
        if not pressed:
            break
        factors = {key: [_WIDER if (key, side) in pressed else 1 for side in ("lower", "upper")] for key in ranges}
        wider = {key: (_rounded(a / factors[key][0]), _rounded(b * factors[key][1])) for key, (a, b) in ranges.items()}
        refitted, still = tried(wider, mixture.points)
        before, after = (sum(share >= MUCH_WEIGHT for share in each.values()) for each in (pressed, still))
        if still and after >= before and refitted.log_likelihood < mixture.log_likelihood + _WORTH_IT:
            break
        ranges = wider
        mixture = refitted
        pressed = still
    return ranges


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
