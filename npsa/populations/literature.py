"""A population from the literature, with a model. It stands in for a run under its smooth population."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.inputs.labels import Labels
from npsa.inputs.models import as_structure, effects_as_written, error_as_written
from npsa.inputs.options import DEFAULT_SEED
from npsa.inputs.population_file import Group, Marginal, PopulationFile, read_population
from npsa.inputs.sources import PathLike, TableSource, library_name
from npsa.inputs.studied import Studied, StudiedRange
from npsa.populations.normals import Normals, systematic
from npsa.populations.scale import Scale
from npsa.populations.smooth import Smoothed
from npsa.results.run import Run
from pkmodels.arrays import Booleans, Floats
from pkmodels.conventions import Conventions
from pkmodels.errors import InputError, listing, located, suggestion
from pkmodels.matching import unused_parameters
from pkmodels.model import Model, Parameter
from pkmodels.notes import Kind, Level, Note, kind_of, noted
from pkmodels.subjects import Data

_DRAWS = 20_000
_LEAST_INSIDE, _NOTABLY_CUT = 0.02, 0.01
_LEAST_SD = 1e-8  # on the unbounded scale, so that a constant has a density


@dataclass(frozen=True)
class _Limited(Normals):
    """Cut at `lower` and `upper`. Each component keeps its weight, and has the share `inside` within those."""

    lower: Floats
    upper: Floats
    inside: Floats

    def holds(self, places: Floats) -> Booleans:
        return np.asarray(((self.lower <= places) & (places <= self.upper)).all(axis=1))

    def component(self, k: int) -> Normals:
        return Normals.of(np.ones(1), self.means[k : k + 1], self.covariances[k : k + 1], (0.0, 0.0))

    def density(self, places: Floats) -> Floats:
        whole = Normals(self.shares / self.inside[:, None], self.means, self.covariances)
        return whole.density(places) * self.holds(places) + 1e-300

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        found = []
        for k, wanted in enumerate(np.bincount(systematic(self.weights, count, rng)).tolist()):
            while wanted:
                places = self.component(k).draw_evenly(math.ceil(wanted / self.inside[k]), rng)
                found.append(places[self.holds(places)][:wanted])
                wanted -= len(found[-1])
        return np.vstack(found)


class Literature(Smoothed):
    """It has no subjects and no support points. `covariates` are draws of those that its file describes."""

    def __init__(self, source: TableSource, model: PathLike | Model) -> None:
        if isinstance(source, Run) or (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
            raise InputError("a run has its own model. `model` is for the file of a population from the literature.")
        file = read_population(source)
        self._source = file.source
        groups = file.groups
        notes = list(file.messages)
        names = list(groups[0].marginals)
        given, self._has_assay = as_structure(model, pd.DataFrame(columns=names)), not _lacks_assay(model)
        if not given.error.states_sd_from:
            # Papers give the residual error as a function of the prediction, as NONMEM and its like define it.
            given = given.with_sd_from("prediction")
        if missing := [name for name in given.names if name not in names]:
            raise InputError(located(f"has no row for {listing(missing)}, which {given.source} needs.", self._source))
        others = [name for name in names if name not in given.names]
        self._require_covariates(groups, others, given)
        floors = {each.name: 0.0 for each in given.parameters if each.lower >= 0}
        parameters, self.normals, cuts = self._mixture(groups, given.names, floors)
        self.model, self.data, self.conventions = replace(given, parameters=parameters), Data(()), Conventions()
        self.seed = DEFAULT_SEED
        self.labels = Labels(file.units)
        self.support = self
        rng = np.random.default_rng(DEFAULT_SEED)
        self.points, self.weights = self.draw(_DRAWS // 20, rng), np.full(_DRAWS // 20, 20 / _DRAWS)
        self.covariates = pd.DataFrame()
        if others:
            scales, normals, more = self._mixture(groups[:1], others, dict.fromkeys(others, 0.0))
            self.covariates, cuts = (
                pd.DataFrame(Scale(scales).points(normals.draw_evenly(_DRAWS, rng)), columns=others),
                cuts + more,
            )
        self.studied = self._studied(file, given)
        if self._has_assay:  # a library model's ranges mean nothing
            notes += noted(Kind.SUSPECT_INPUT, _beyond_the_ranges(given, self.points))
        notes += unused_parameters(given)
        self._notes = [*noted(Kind.INPUT, [*notes, *cuts]), *_as_notes(effects_as_written(given.fixed_effects))]

    @property
    def solver(self) -> str:
        return "auto"

    @property
    def population(self) -> str:
        return f"the population of {self._source}"

    def warnings(self, own: Iterable[str]) -> list[str]:
        return list(dict.fromkeys([*own, *self._notes]))

    def require_assay(self) -> None:
        if not self._has_assay:
            name = self.model.source
            raise InputError(f"this needs the assay's error. Run `npsa models {name} > model.txt`, and set its #Err.")
        self._notes += _as_notes(error_as_written(self.model))

    def _studied(self, file: PopulationFile, model: Model) -> Studied:
        """A covariate's range is its MIN and MAX, or else the one that holds nearly all of its distribution."""
        marginals = file.groups[0].marginals
        known = [*(covariate.name for covariate in model.covariates), "wt", "dose"]
        ranges = {}
        for name, (low, high) in file.ranges.items():
            if name not in (*marginals, *known):
                text = f"'{name}' has only a range, which is for one of {listing(dict.fromkeys(known), 20)}."
                raise InputError(located(f"{text}{suggestion(name, known)}", self._source))
            ranges[name] = StudiedRange.stated(low, high, self._source)
        for name in self.covariates:
            lower, upper = file.ranges.get(name, (-math.inf, math.inf))
            if marginals[name].sd and math.isinf(upper - lower):
                low, high = self.covariates[name].quantile([0.01, 0.99])
                described = StudiedRange.of_sample(low, high, f"that {self._source} describes")
                ranges[name] = replace(described, least=max(described.least, lower), most=min(described.most, upper))
        amounts = None if "dose" in model.names else file.ranges.get("dose")
        return Studied.of_literature(self._source, model, ranges, amounts)

    def _require_covariates(self, groups: list[Group], others: list[str], model: Model) -> None:
        """A row that is no parameter must be a covariate, which stands apart from the parameters and the groups."""
        names, known = list(groups[0].marginals), [each.name for each in model.covariates]
        for name in others:
            if name not in (*known, "wt"):
                text = f"'{name}' is neither a covariate nor one of {listing(model.names, 20)}."
                raise InputError(located(f"{text} Write a constant or a fixed effect in the model.", self._source))
            if name in model.categories and groups[0].marginals[name].sd:
                text = f"the model tests {name} for equality, so it is a category and has no SD or CV. Remove its row,"
                raise InputError(
                    located(f"{text} and give `covariates={{'{name}': [A, B]}}` or `covariates_from`.", self._source)
                )
            tied = any(each.correlations[names.index(name), names.index(p)] for each in groups for p in model.names)
            if tied or len({each.marginals[name] for each in groups}) > 1:
                text = (
                    f"the covariate {name} differs by group, or is correlated with a parameter. Put that in the model."
                )
                raise InputError(located(text, self._source))

    def _mixture(
        self, groups: list[Group], names: Sequence[str], floors: dict[str, float]
    ) -> tuple[tuple[Parameter, ...], _Limited, list[str]]:
        """Ranges so wide that their scale is the file's own, the normals on it, and notes on what the limits cut."""
        rows = [[group.marginals[name] for name in names] for group in groups]
        parameters = tuple(_range(name, own) for name, own in zip(names, zip(*rows, strict=True), strict=True))
        scale, order = Scale(parameters), [list(groups[0].marginals).index(name) for name in names]
        middles = np.array([[math.exp(each.centre) if each.logged else each.centre for each in row] for row in rows])
        means = _places(scale, middles)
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
        limits = _places(scale, np.array([lower, [each.upper for each in rows[0]]]))
        cut = _Limited(plain.shares, plain.means, plain.covariances, limits[0], limits[1], np.ones(len(groups)))
        rng = np.random.default_rng(0)
        inside = np.array([cut.holds(cut.component(k).draw_evenly(_DRAWS, rng)).mean() for k in range(len(groups))])
        if inside.min() < _LEAST_INSIDE:
            raise InputError(located("its limits leave next to nothing. Check MIN and MAX.", self._source))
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


def _lacks_assay(model: PathLike | Model) -> bool:
    return library_name(model) is not None


def _range(name: str, marginals: Sequence[Marginal]) -> Parameter:
    centres, middle = [each.centre for each in marginals], float(np.mean([each.centre for each in marginals]))
    if marginals[0].logged:
        return Parameter(name, math.exp(middle - 60), math.exp(middle + 60))
    reach = 100 * (max(each.sd for each in marginals) + np.ptp(centres)) + 2 * abs(middle) + 1e-9
    return Parameter(name, middle - reach, middle + reach)


def _places(scale: Scale, values: Floats) -> Floats:
    """Undoes `scale.points`, with its slight bend. A value beyond a range is infinitely far out."""
    places = wanted = scale.position(values)
    for _ in range(4):
        places = places + wanted - scale.inside(places)
    return np.where(values <= scale.lower, -np.inf, np.where(values >= scale.upper, np.inf, places))
