"""The one object that every analysis is handed, whether a run or a paper lies behind it.

A *run* is a finished fit. Its distribution is either its support points, or the *smooth population*: a mixture of
normals that is estimated from the same subjects. A *level* is a measured value, and a *point* is one set of parameter
values.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from io_pmetrics.units import seconds_in
from npsa.inputs.known_units import unit_conflicts, with_units_of
from npsa.inputs.labels import Labels
from npsa.inputs.later_data import read_like
from npsa.inputs.odd_doses import odd_doses
from npsa.inputs.sources import TableSource
from npsa.inputs.studied import Studied
from npsa.inputs.variation import unmarked_visit_warnings
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.predictions import with_fixed_effects
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.distributions import Distribution
from npsa.populations.within.solving import bind
from npsa.populations.words import error_sentences, variation_sentence
from npsa.results.run import Run
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, kind_of, noted
from pkmodels.periods import Periods
from pkmodels.subjects import Data
from pkmodels.variation import NO_VARIATION, Variation


class Origin(Protocol):
    """Where a population came from, and what is known of the patients and the doses behind it."""

    @property
    def run(self) -> Run | None:
        """The run that was fitted, if there is one."""

    @property
    def data(self) -> Data:
        """The subjects that were fitted. Without a run there are none."""

    @property
    def labels(self) -> Labels:
        """The names and units that the user gave."""

    @property
    def studied(self) -> Studied:
        """The ranges of the covariates and the doses that were studied."""

    @property
    def solver(self) -> str:
        """The name of the solver to use."""

    @property
    def seed(self) -> int:
        """The seed to use where the user gives none."""

    def patients(self, covariates: Collection[str]) -> pd.DataFrame:
        """A row for each patient, real or drawn, with a column for each of these covariates that is known."""

    def residual_error_notes(self) -> list[str]:
        """What was assumed about the residual error. It raises InputError if that error is not known."""

    def messages(self, own: list[str], distribution: Distribution) -> list[str]:
        """An analysis' `own` messages, with those of the origin that bear on this distribution."""


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """A model, with the distribution of its parameters between subjects and the origin of both.

    The model has the fixed effects and the residual error that go with this distribution. `notes` are added to the
    messages of every analysis. A population that was made by smoothing keeps the one it was `smoothed_from`.
    `files` are those that it was read from, which no analysis may write over.

    `variation` is that within a subject, and every prediction includes it. A point may be followed by its *path*: its
    deviations in each of the `periods` of the one patient that the population is then for. A point that has no path
    is a simulated subject, and is given a random one.
    """

    model: Model
    distribution: Distribution
    origin: Origin
    notes: tuple[str, ...] = ()
    smoothed_from: "Population | None" = None
    files: frozenset[Path] = frozenset()
    variation: Variation = NO_VARIATION
    periods: Periods | None = None

    def __repr__(self) -> str:
        return f"<Population of {', '.join(self.model.names)}: {self.distribution.words}>"

    @property
    def run(self) -> Run:
        """The run behind the population, for the analyses that need one."""
        if self.origin.run is None:
            raise InputError("this needs a fitted run. A population from the literature has no subjects of its own.")
        return self.origin.run

    @property
    def data(self) -> Data:
        """The subjects that were fitted. A population from the literature has none."""
        return self.origin.data

    @property
    def studied(self) -> Studied:
        """The ranges of the covariates and the doses that were studied."""
        return self.origin.studied

    @property
    def units(self) -> Labels:
        """The user's labels, with the units that the header of the fitted data gives."""
        return with_units_of(self.data, self.origin.labels)

    @property
    def unsmoothed(self) -> "Population":
        """The same run under its support points. A population that was not made by smoothing is its own."""
        return self.smoothed_from or self

    def fitted_posteriors(self) -> Floats:
        """Each fitted subject's posterior: a row of weights on the distribution's points, which must be the run's."""
        if not self.distribution.is_discrete:
            raise TypeError("The run's posteriors are on its support points.")
        return self.run.posterior["prob"].to_numpy().reshape(-1, len(self.distribution.points))

    def points_of_fitted_subjects(self) -> tuple[Floats, Floats]:
        """The run's posteriors: subjects x points x parameters, and their weights as subjects x points.

        They are on the support points, or else are each subject's own draws.
        """
        posterior = self.run.posterior
        weights = posterior["prob"].to_numpy().reshape(len(self.data.subjects), -1)
        return posterior[self.model.names].to_numpy(float).reshape(*weights.shape, -1), weights

    def error_family(self, output: int) -> ErrorFamily:
        """The distribution of an output's levels about their predictions. Outputs count from 0 here."""
        return families_of(self.model)[output]

    def residual_error(self, data: Data) -> ResidualError:
        """The residual error of each of the data's observation rows."""
        return ResidualError.of(data, self.model)

    @property
    def error_words(self) -> str:
        """Says what the residual error's SD is taken from, and its distribution unless that is plainly normal."""
        return error_sentences(self.model.error)

    @property
    def variation_words(self) -> str:
        """A sentence that says what varies within a subject. It is empty if nothing does."""
        return variation_sentence(self.variation, "h" if self.units.time_is_hours else self.units.unit("time"))

    def with_residual_error(self) -> "Population":
        """The population with notes on what was assumed of its residual error, for an analysis that needs that error.

        It raises InputError if the residual error is not known, as for a paper's table with a library model.
        """
        return replace(self, notes=(*self.notes, *self.origin.residual_error_notes()))

    def with_sd_from(self, source: str | None) -> "Population":
        """The same population, with new levels weighed by an SD of the "observation" or of the "prediction".

        None leaves that as it is. Call it after any smoothing, since it must not change how the smooth population is
        estimated.
        """
        return replace(self, model=self.model.with_sd_from(source))

    def bound_to(self, data: Data) -> Accuracy:
        """The model joined to these data, from which solvers are made."""
        return bind(data, self.model, self.origin.solver, self.variation, self.periods)

    def rows(self, points: Floats) -> Floats:
        """The points with the fixed effects after their own columns, and before any path, as a solver takes them."""
        size = len(self.model.parameters)
        return np.hstack([with_fixed_effects(self.model, points[:, :size]), points[:, size:]])

    def output(self, outeq: int) -> int:
        """The number of an output counted from 0, given the user's, which is counted from 1."""
        if outeq not in range(1, len(self.model.outputs) + 1):
            raise InputError(f"`outeq` is {outeq}, but the model has {len(self.model.outputs)} output(s).")
        return int(outeq) - 1

    def read(
        self,
        source: TableSource | Data,
        sheet: str | None = None,
        date_order: str | None = None,
        gravity: Level = Level.WARNING,
    ) -> Data:
        """Read other data as the population's own were. Their notes also name units and covariates unlike the study's.

        `gravity` is the level of the message for what could put a dose severalfold off: a column in another unit, a
        covariate far beyond any that was studied, or a dose that is written twice. `sheet` names a workbook's sheet,
        and `date_order` is the order of day, month and year, in place of that of the fitted data.
        """
        data = read_like(self.data, self.model, source, sheet, date_order)
        beyond_the_study = self.studied.covariate_warnings(data, self.model, gravity)
        conflicts = noted(Kind.SUSPECT_INPUT, unit_conflicts(data, self.units), gravity)
        knows_unit_of_time = bool(seconds_in(self.units.unit("time")))
        notes: list[str] = []
        for message in data.notes:
            if kind_of(message) == Kind.TIME_UNIT and knows_unit_of_time:
                continue  # The file's unit either agrees with the population's, or is among the conflicts.
            if kind_of(message) == Kind.REPEATED_DOSE:
                message = Note(message, Kind.REPEATED_DOSE, gravity)
            notes.append(message)
        notes += unmarked_visit_warnings(data, self.variation)
        return replace(data, notes=(*notes, *conflicts, *beyond_the_study))

    def unmarked_visit_notes(self, data: Data) -> list[str]:
        """Say what is assumed of data that lack the column of visits, unless their own notes say it already.

        Data are read before a run is smoothed, when its variation is not yet known.
        """
        warnings = unmarked_visit_warnings(data, self.variation)
        if warnings:
            return [warning for warning in warnings if warning not in data.notes]
        column = self.variation.visit_column
        if column is None or column in data.covariates or not self.variation.of_kind("visits"):
            return []
        text = f"there is no column {column.upper()} to mark the visits, so a new visit begins only at a reset."
        return [Note(located(text, data.source), Kind.INPUT)]

    def odd_doses(self, data: Data) -> list[str]:
        """A warning for each of the data's doses that is clearly unlike the others and those that were fitted."""
        return [odd.note(data) for odd in odd_doses(data, self.data) if odd.clearly_odd]

    def numbering_notes(self, option: str) -> list[str]:
        """A warning if the option, "input" or "outeq", counts from 1 where the fitted data count theirs from 0.

        There is none if there is only one input, or one output, to choose from.
        """
        if option == "input":
            choices = len({dose.input for subject in self.data.subjects for dose in subject.doses})
        else:
            choices = len(self.model.outputs)
        if option not in self.data.from_zero or choices < 2:
            return []
        text = f"`{option}` counts from 1, but the fitted data count from 0: `{option}=1` is their {option.upper()} 0."
        return [Note(text, Kind.SUSPECT_INPUT)]

    def warnings(self, own: Iterable[str]) -> list[str]:
        """All that an analysis has to say: its `own` messages, and those of the population that it rests on."""
        messages = self.origin.messages([*own, *self.distribution.warnings], self.distribution)
        return [*messages, *(note for note in self.notes if note not in messages)]
