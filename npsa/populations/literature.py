"""A population from the literature: a paper's table of typical values and between-subject variability, with a model.

The table has a row for each parameter, and may have rows for covariates. It has one or more *groups*, which are
subpopulations. In each group, a row has a *marginal*, which is its normal or log-normal distribution. A row with only a
MIN and a MAX states the range that the paper studied.

A *library model* is one of npsa's own, which is given by its name in place of a file. `published_mixture` gives the
joint distribution of some rows: its `normals` are of unbounded values, which its `scale` turns into the rows' own
units.
"""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from io_pmetrics.models.within_block import quantity_named, require_can_vary
from npsa.inputs.labels import Labels
from npsa.inputs.models import as_structure, effects_as_written, error_as_written
from npsa.inputs.options import DEFAULT_SEED
from npsa.inputs.population_file import Group, PopulationFile, read_population
from npsa.inputs.sources import PathLike, TableSource, library_name
from npsa.inputs.studied import Studied, StudiedRange
from npsa.inputs.variation import require_every_value
from npsa.populations.distributions import Distribution, NormalMixture, draw_parameters
from npsa.populations.population import Population
from npsa.populations.published_mixture import NOTABLE_SHARE, published_mixture
from npsa.results.run import Run
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located, suggestion
from pkmodels.matching import unused_parameters
from pkmodels.model import Model, Parameter
from pkmodels.multipliers import may_be_fraction
from pkmodels.notes import Kind, Level, Note, kind_of, noted
from pkmodels.subjects import Data
from pkmodels.variation import NO_VARIATION, Term, Variation, sd_of

_JUST_BELOW_ONE = 0.999  # The draws of a constant have a trace of spread.
_PARAMETER_DRAWS = 1000  # The draws that stand for the distribution where an analysis needs points.
_COVARIATE_DRAWS = 20_000  # The draws that stand for the covariates of the paper's patients.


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
        """A row for each drawn patient, with a column for each of these covariates that the table describes."""
        described = [name for name in covariates if name in self.covariates]
        return self.covariates[described]

    def residual_error_notes(self) -> list[str]:
        """A note for each gamma or lambda that the model would estimate, and whose starting value is used instead.

        It raises InputError if the model has no residual error.
        """
        if not self.has_residual_error:
            name = self.model.source
            raise InputError(f"this needs the assay's error. Run `npsa models {name} > model.txt`, and set its #Err.")
        return _as_notes(error_as_written(self.model))

    def messages(self, own: list[str], distribution: Distribution) -> list[str]:
        """An analysis' `own` messages, and then those from the reading of the table, with none repeated."""
        return list(dict.fromkeys([*own, *self.notes]))


def literature_population(source: TableSource, model: PathLike | Model) -> Population:
    """The population that a paper's table describes, with this model. It raises InputError if the two do not match."""
    is_folder = isinstance(source, str | os.PathLike) and os.path.isdir(source)
    if isinstance(source, Run) or is_folder:
        raise InputError("a run has its own model. `model` is for the file of a population from the literature.")
    file = read_population(source)
    row_names = list(file.groups[0].marginals)
    given_model = _model_for_rows(model, row_names, file.source)
    covariate_names = [name for name in row_names if name not in given_model.names]
    for name in covariate_names:
        _require_covariate(name, file, given_model)

    never_negative = [parameter.name for parameter in given_model.parameters if parameter.lower >= 0]
    mixture = published_mixture(file.source, file.groups, given_model.names, never_negative)
    rng = np.random.default_rng(DEFAULT_SEED)
    points = draw_parameters(mixture.normals, mixture.scale, _PARAMETER_DRAWS, rng)
    covariates, notes_on_covariates = _drawn_covariates(file, covariate_names, rng)
    studied = _studied(file, given_model, covariates)

    # A library model has no residual error, and its ranges mean nothing.
    is_from_library = library_name(model) is not None
    notes = list(file.messages)
    if not is_from_library:
        notes += noted(Kind.SUSPECT_INPUT, _beyond_the_ranges_warnings(given_model, points))
    notes += unused_parameters(given_model)
    notes = noted(Kind.INPUT, [*notes, *mixture.notes, *notes_on_covariates])
    notes += _as_notes(effects_as_written(given_model.fixed_effects))

    # These ranges reach far beyond the table's distributions, and replace those of the model file.
    parameters = []
    for given, wide, values in zip(given_model.parameters, mixture.parameters, points.T, strict=True):
        parameters.append(replace(wide, is_fraction=_is_fraction(given, file, values)))
    with_wide_ranges = replace(given_model, parameters=tuple(parameters))
    distribution = NormalMixture(mixture.normals, mixture.scale, points, words=f"the population of {file.source}")
    origin = LiteratureOrigin(
        model=with_wide_ranges,
        labels=Labels(file.units),
        studied=studied,
        covariates=covariates,
        notes=notes,
        has_residual_error=not is_from_library,
    )
    return Population(with_wide_ranges, distribution, origin, variation=_variation(file, given_model))


def _is_fraction(parameter: Parameter, file: PopulationFile, values: Floats) -> bool:
    """Whether the parameter's MAX is 1, or the model's range ends by then and these draws of it keep below that.

    A relative bioavailability, whose typical value is 1, is no fraction.
    """
    if file.groups[0].marginals[parameter.name].upper == 1:
        return True
    return may_be_fraction(parameter) and bool(np.quantile(values, 1 - NOTABLE_SHARE) < _JUST_BELOW_ONE)


def _variation(file: PopulationFile, model: Model) -> Variation:
    """The variation within a patient: the terms of the model's file, and those of the table's column IOV."""
    require_every_value(model)
    terms = list(model.variation.terms)
    for name, stated in file.between_visits.items():
        quantity = quantity_named(name, model)
        try:
            require_can_vary(model, quantity)
            if model.variation == NO_VARIATION:
                raise InputError(f"{name} has an IOV, but #Within of {model.source} says 'none'. Remove one of them.")
            if any((term.quantity, term.kind) == (quantity, "visits") for term in terms):
                raise InputError(f"the IOV of {quantity} is also given in #Within, or on another row. Keep one.")
        except InputError as error:
            raise InputError(located(str(error), file.source, stated.line)) from None
        terms.append(Term(quantity, "visits", sd_of(stated.cv)))
    return Variation(tuple(terms), model.variation.visit_column)


def _model_for_rows(model: PathLike | Model, row_names: list[str], source: str) -> Model:
    """Read the model that goes with a table of these rows. It raises InputError if one of its parameters has no row."""
    # A library model gets a lag or a bioavailability if the table has a row for it.
    given_model = as_structure(model, pd.DataFrame(columns=row_names))
    if not given_model.error.states_sd_from:
        # Papers give the residual error as a function of the prediction, as NONMEM and its like define it.
        given_model = given_model.with_sd_from("prediction")
    missing = [name for name in given_model.names if name not in row_names]
    if missing:
        raise InputError(located(f"has no row for {listing(missing)}, which {given_model.source} needs.", source))
    return given_model


def _require_covariate(name: str, file: PopulationFile, model: Model) -> None:
    """Raise InputError unless this row, which is no parameter, is a covariate that can be drawn by itself.

    It must be one of the model's covariates or the weight, not a category with an SD, the same in every group, and not
    correlated with a parameter.
    """
    covariate_names = [covariate.name for covariate in model.covariates]
    if name not in (*covariate_names, "wt"):
        text = (
            f"'{name}' is neither a covariate nor one of {listing(model.names, 20)}. "
            "Write a constant or a fixed effect in the model."
        )
        raise InputError(located(text, file.source))
    if name in model.categories and file.groups[0].marginals[name].sd:
        text = (
            f"the model tests {name} for equality, so it is a category and has no SD or CV. Remove its row, "
            f"and give `covariates={{'{name}': [A, B]}}` or `covariates_from`."
        )
        raise InputError(located(text, file.source))
    differs_by_group = len({group.marginals[name] for group in file.groups}) > 1
    if differs_by_group or _is_correlated(name, model.names, file.groups):
        text = f"the covariate {name} differs by group, or is correlated with a parameter. Put that in the model."
        raise InputError(located(text, file.source))


def _is_correlated(name: str, others: list[str], groups: list[Group]) -> bool:
    """Whether, in any group, the named row has a correlation with any of the other rows."""
    row_names = list(groups[0].marginals)
    row = row_names.index(name)
    columns = [row_names.index(other) for other in others]
    return any(group.correlations[row, columns].any() for group in groups)


def _drawn_covariates(
    file: PopulationFile, names: list[str], rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """Draws of the named covariates, with a column for each, and notes on what their limits cut off."""
    if not names:
        return pd.DataFrame(), []
    # Covariates are the same in every group, so the first will do.
    mixture = published_mixture(file.source, file.groups[:1], names, never_negative=names)
    values = mixture.scale.points(mixture.normals.draw_evenly(_COVARIATE_DRAWS, rng))
    return pd.DataFrame(values, columns=names), mixture.notes


def _studied(file: PopulationFile, model: Model, covariates: pd.DataFrame) -> Studied:
    """The ranges of the covariates and the doses that the paper studied. `covariates` are draws of the former.

    A covariate's range is its MIN and MAX. If it lacks either and has an SD, its range runs from the 1st to the 99th
    percentile of its draws. A range's `least` and `most` add the margin within which a value draws no warning.
    """
    marginals = file.groups[0].marginals
    ranges = _stated_ranges(file, model)
    for name in covariates:
        lower, upper = file.ranges.get(name, (-math.inf, math.inf))
        lacks_a_limit = math.isinf(upper - lower)
        if marginals[name].sd and lacks_a_limit:
            low, high = covariates[name].quantile([0.01, 0.99])
            of_the_draws = StudiedRange.of_sample(low, high, f"that {file.source} describes")
            # The margin around the draws' range must not cross a limit that is stated.
            least = max(of_the_draws.least, lower)
            most = min(of_the_draws.most, upper)
            ranges[name] = replace(of_the_draws, least=least, most=most)
    # The row "dose" is the range of the single doses, unless the model has a parameter of that name.
    dose_range = None if "dose" in model.names else file.ranges.get("dose")
    return Studied.of_literature(file.source, model, ranges, dose_range)


def _stated_ranges(file: PopulationFile, model: Model) -> dict[str, StudiedRange]:
    """The MIN and MAX of each row that has any. A row with nothing else must be a covariate, the weight or the dose."""
    described_names = list(file.groups[0].marginals)
    covariate_names = [covariate.name for covariate in model.covariates]
    may_have_only_a_range = [*covariate_names, "wt", "dose"]
    ranges = {}
    for name, (low, high) in file.ranges.items():
        if name not in described_names and name not in may_have_only_a_range:
            choices = listing(dict.fromkeys(may_have_only_a_range), 20)
            hint = suggestion(name, may_have_only_a_range)
            raise InputError(located(f"'{name}' has only a range, which is for one of {choices}.{hint}", file.source))
        ranges[name] = StudiedRange.stated(low, high, file.source)
    return ranges


def _beyond_the_ranges_warnings(model: Model, points: Floats) -> list[str]:
    """A warning for each parameter of which notably many draws are outside its range in the model file.

    The draws are kept, because a range may be a true limit, as 1 is for a bioavailability, or only where a fit was to
    search. `points` is draws x parameters.
    """
    warnings = []
    for parameter, values in zip(model.parameters, points.T, strict=True):
        share_outside = np.mean((values < parameter.lower) | (values > parameter.upper))
        if share_outside > NOTABLE_SHARE:
            warnings.append(
                f"{share_outside:.0%} of the draws of {parameter.name} are outside the model's range, "
                f"{parameter.lower:g} to {parameter.upper:g}, and are kept. "
                "If that is a true limit, give it as MIN and MAX."
            )
    return warnings


def _as_notes(messages: list[str]) -> list[str]:
    """The messages at the level of a note, since a paper's values are meant to be taken as they are written."""
    return [Note(message, kind_of(message), Level.NOTE) for message in messages]
