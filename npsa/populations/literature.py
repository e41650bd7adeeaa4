"""A population from the literature, with a model."""

import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.inputs.labels import Labels
from npsa.inputs.models import as_structure, effects_as_written, error_as_written
from npsa.inputs.options import DEFAULT_SEED
from npsa.inputs.population_file import Group, Marginal, PopulationFile, read_population
from npsa.inputs.sources import PathLike, TableSource, library_name
from npsa.inputs.studied import Studied, StudiedRange
from npsa.populations.distributions import Distribution, NormalMixture, draw_parameters
from npsa.populations.normals import Normals, systematic
from npsa.populations.population import Population
from npsa.populations.scale import Scale
from npsa.results.run import Run
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing, located, suggestion
from pkmodels.matching import unused_parameters
from pkmodels.model import Model, Parameter
from pkmodels.notes import Kind, Level, Note, kind_of, noted
from pkmodels.subjects import Data

_DRAWS = 20_000
_DRAWS_THAT_STAND_FOR_IT = 1000
_LEAST_INSIDE, _NOTABLY_CUT = 0.02, 0.01
_LEAST_SD = 1e-8  # on the unbounded scale, so that a constant has a density


@dataclass(frozen=True)
class _Limited(Normals):
    """Cut at `lower` and `upper`. Each component keeps its weight, and has the share `inside` within those."""

    lower: Floats
    upper: Floats
    inside: Floats

    def holds(self, transformed: Floats) -> Booleans:
        return np.asarray(((self.lower <= transformed) & (transformed <= self.upper)).all(axis=1))

    def component(self, k: int) -> Normals:
        return Normals.of(np.ones(1), self.means[k : k + 1], self.covariances[k : k + 1], (0.0, 0.0))

    def density(self, transformed: Floats) -> Floats:
        whole = Normals(self.shares / self.inside[:, None], self.means, self.covariances)
        return whole.density(transformed) * self.holds(transformed) + 1e-300

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        found = []
        for k, wanted in enumerate(np.bincount(systematic(self.weights, count, rng)).tolist()):
            while wanted:
                transformed = self.component(k).draw_evenly(math.ceil(wanted / self.inside[k]), rng)
                found.append(transformed[self.holds(transformed)][:wanted])
                wanted -= len(found[-1])
        return np.vstack(found)


@dataclass(frozen=True, eq=False)
class LiteratureOrigin:
    """The `Origin` of a population from a paper, which has no run and no subjects.

    `covariates` are draws of those that its table describes, and `notes` are from the reading of that table. A library
    model comes with no residual error, which `has_residual_error` tells.
    """

    model: Model
    labels: Labels
    studied: Studied
    covariates: pd.DataFrame
    notes: list[str]
    has_residual_error: bool
    run = None
    data = Data(())
    solver = "auto"
    seed = DEFAULT_SEED

    def patients(self, covariates: Collection[str]) -> pd.DataFrame:
        return self.covariates[[name for name in covariates if name in self.covariates]]

    def residual_error_notes(self) -> list[str]:
        if not self.has_residual_error:
            name = self.model.source
            raise InputError(f"this needs the assay's error. Run `npsa models {name} > model.txt`, and set its #Err.")
        return _as_notes(error_as_written(self.model))

    def messages(self, own: list[str], distribution: Distribution) -> list[str]:
        return list(dict.fromkeys([*own, *self.notes]))


def literature_population(source: TableSource, model: PathLike | Model) -> Population:
    """The population that a paper's table describes, with this model."""
    if isinstance(source, Run) or (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
        raise InputError("a run has its own model. `model` is for the file of a population from the literature.")
    file = read_population(source)
    row_names = list(file.groups[0].marginals)
    given = as_structure(model, pd.DataFrame(columns=row_names))
    if not given.error.states_sd_from:
        # Papers give the residual error as a function of the prediction, as NONMEM and its like define it.
        given = given.with_sd_from("prediction")
    missing = [name for name in given.names if name not in row_names]
    if missing:
        raise InputError(located(f"has no row for {listing(missing)}, which {given.source} needs.", file.source))
    covariate_names = [name for name in row_names if name not in given.names]
    _require_covariates(file.source, file.groups, covariate_names, given)

    floors = {each.name: 0.0 for each in given.parameters if each.lower >= 0}
    parameters, normals, notes_on_limits = _mixture(file.source, file.groups, given.names, floors)
    scale = Scale(parameters)
    rng = np.random.default_rng(DEFAULT_SEED)
    points = draw_parameters(normals, scale, _DRAWS_THAT_STAND_FOR_IT, rng)
    covariates, notes_on_covariates = _drawn_covariates(file, covariate_names, rng)
    studied = _studied(file, given, covariates)

    # A library model has no residual error, and its ranges mean nothing.
    is_from_library = library_name(model) is not None
    notes = list(file.messages)
    if not is_from_library:
        notes += noted(Kind.SUSPECT_INPUT, _beyond_the_ranges(given, points))
    notes += unused_parameters(given)
    notes = noted(Kind.INPUT, [*notes, *notes_on_limits, *notes_on_covariates])
    notes += _as_notes(effects_as_written(given.fixed_effects))

    with_wide_ranges = replace(given, parameters=parameters)
    distribution = NormalMixture(normals, scale, points, f"the population of {file.source}")
    origin = LiteratureOrigin(with_wide_ranges, Labels(file.units), studied, covariates, notes, not is_from_library)
    return Population(with_wide_ranges, distribution, origin)


def _drawn_covariates(
    file: PopulationFile, names: list[str], rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """Draws of the covariates that the table describes, and notes on what their limits cut."""
    if not names:
        return pd.DataFrame(), []
    ranges, normals, notes = _mixture(file.source, file.groups[:1], names, dict.fromkeys(names, 0.0))
    values = Scale(ranges).points(normals.draw_evenly(_DRAWS, rng))
    return pd.DataFrame(values, columns=names), notes


def _studied(file: PopulationFile, model: Model, covariates: pd.DataFrame) -> Studied:
    """A covariate's range is its MIN and MAX, or else the one that holds nearly all of its distribution."""
    marginals = file.groups[0].marginals
    known = [*(covariate.name for covariate in model.covariates), "wt", "dose"]
    ranges = {}
    for name, (low, high) in file.ranges.items():
        if name not in (*marginals, *known):
            text = f"'{name}' has only a range, which is for one of {listing(dict.fromkeys(known), 20)}."
            raise InputError(located(f"{text}{suggestion(name, known)}", file.source))
        ranges[name] = StudiedRange.stated(low, high, file.source)
    for name in covariates:
        lower, upper = file.ranges.get(name, (-math.inf, math.inf))
        if marginals[name].sd and math.isinf(upper - lower):
            low, high = covariates[name].quantile([0.01, 0.99])
            described = StudiedRange.of_sample(low, high, f"that {file.source} describes")
            ranges[name] = replace(described, least=max(described.least, lower), most=min(described.most, upper))
    amounts = None if "dose" in model.names else file.ranges.get("dose")
    return Studied.of_literature(file.source, model, ranges, amounts)


def _require_covariates(source: str, groups: list[Group], others: list[str], model: Model) -> None:
    """A row that is no parameter must be a covariate, which stands apart from the parameters and the groups."""
    names, known = list(groups[0].marginals), [each.name for each in model.covariates]
    for name in others:
        if name not in (*known, "wt"):
            text = f"'{name}' is neither a covariate nor one of {listing(model.names, 20)}."
            raise InputError(located(f"{text} Write a constant or a fixed effect in the model.", source))
        if name in model.categories and groups[0].marginals[name].sd:
            text = f"the model tests {name} for equality, so it is a category and has no SD or CV. Remove its row,"
            raise InputError(
                located(f"{text} and give `covariates={{'{name}': [A, B]}}` or `covariates_from`.", source)
            )
        tied = any(each.correlations[names.index(name), names.index(p)] for each in groups for p in model.names)
        if tied or len({each.marginals[name] for each in groups}) > 1:
            text = f"the covariate {name} differs by group, or is correlated with a parameter. Put that in the model."
            raise InputError(located(text, source))


def _mixture(
    source: str, groups: list[Group], names: Sequence[str], floors: dict[str, float]
) -> tuple[tuple[Parameter, ...], _Limited, list[str]]:
    """Ranges so wide that their scale is the file's own, the normals on it, and notes on what the limits cut."""
    rows = [[group.marginals[name] for name in names] for group in groups]
    parameters = tuple(_range(name, own) for name, own in zip(names, zip(*rows, strict=True), strict=True))
    scale, order = Scale(parameters), [list(groups[0].marginals).index(name) for name in names]
    middles = np.array([[math.exp(each.centre) if each.logged else each.centre for each in row] for row in rows])
    means = _transformed(scale, middles)
    sds = np.array([[each.sd for each in row] for row in rows]) * np.where(scale.lower > 0, middles, 1)
    sds = np.maximum(sds / scale.slopes(means), _LEAST_SD)
    covariances = [
        each.correlations[np.ix_(order, order)] * np.outer(sd, sd) for each, sd in zip(groups, sds, strict=True)
    ]
    # A normal value that should be positive is cut at 0, unless the file gives its own limit.
    lower = [
        floors[name] if name in floors and each.lower == -math.inf and each.centre > 0 else each.lower
        for name, each in zip(names, rows[0], strict=True)
    ]
    plain = Normals.of(np.array([each.share for each in groups]), means, np.array(covariances), (0.0, 0.0))
    limits = _transformed(scale, np.array([lower, [each.upper for each in rows[0]]]))
    cut = _Limited(plain.shares, plain.means, plain.covariances, limits[0], limits[1], np.ones(len(groups)))
    rng = np.random.default_rng(0)
    inside = np.array([cut.holds(cut.component(k).draw_evenly(_DRAWS, rng)).mean() for k in range(len(groups))])
    if inside.min() < _LEAST_INSIDE:
        raise InputError(located("its limits leave next to nothing. Check MIN and MAX.", source))
    lost = 1 - plain.weights @ inside
    note = f"{lost:.0%} of the draws of {listing(names)} fall outside MIN and MAX, or below 0, and are drawn again."
    return parameters, replace(cut, inside=inside), [note] if lost > _NOTABLY_CUT else []


def _beyond_the_ranges(model: Model, points: Floats) -> list[str]:
    """A range may be a true limit, as 1 is for a bioavailability, or only where a fit was to search."""
    return [
        f"{share:.0%} of the draws of {each.name} are outside the model's range, {each.lower:g} to {each.upper:g}, "
        "and are kept. If that is a true limit, give it as MIN and MAX."
        for each, own in zip(model.parameters, points.T, strict=True)
        if (share := np.mean((own < each.lower) | (own > each.upper))) > _NOTABLY_CUT
    ]


def _as_notes(messages: list[str]) -> list[str]:
    """A paper's values are meant to be taken as they are written, so that is no cause for a warning."""
    return [Note(message, kind_of(message), Level.NOTE) for message in messages]


def _range(name: str, marginals: Sequence[Marginal]) -> Parameter:
    centres, middle = [each.centre for each in marginals], float(np.mean([each.centre for each in marginals]))
    if marginals[0].logged:
        return Parameter(name, math.exp(middle - 60), math.exp(middle + 60))
    reach = 100 * (max(each.sd for each in marginals) + np.ptp(centres)) + 2 * abs(middle) + 1e-9
    return Parameter(name, middle - reach, middle + reach)


def _transformed(scale: Scale, values: Floats) -> Floats:
    """Undoes `scale.points`, with its slight bend. A value beyond a range is infinitely far out."""
    transformed = wanted = scale.position(values)
    for _ in range(4):
        transformed = transformed + wanted - scale.inside(transformed)
    return np.where(values <= scale.lower, -np.inf, np.where(values >= scale.upper, np.inf, transformed))
