"""The model of a whole study, made linear about each subject's own parameters and path, as in FOCE.

Predictions are on the *level scale* of `level_scale.py`, and parameters are their transformed values. A *path* has a
subject's deviations on the log scale, as periods x varying quantities. Only measured samples take part.

Subjects with similar numbers of samples and periods form a *batch*, whose arrays have a row for each subject and are
filled up with zeros. A *flat* array has one entry for each measured sample of the study.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.samples import sample_table
from npsa.likelihood.team import Team
from npsa.populations.scale import Scale
from npsa.populations.within.guide import DIFFERENCE_STEP
from npsa.populations.within.level_scale import LevelScale
from npsa.populations.within.solving import bind_in_periods
from pkmodels.arrays import Booleans, Floats, Integers, Records
from pkmodels.error_model import ErrorModel
from pkmodels.errors import Faults
from pkmodels.periods import Periods
from pkmodels.solvers.solver import Solver

_SIZE_RATIO = 1.6  # No subject of a batch is larger than this many times its first one, unless all of them are small.
_SMALL = 16  # Up to this many samples or periods, filling up costs less than another batch would.
_VALUES_IN_A_BATCH = 1 << 22  # This bounds the memory of the rows that are solved at once.


@dataclass(frozen=True)
class Batch:
    """Some `subjects`, by their numbers, with their `periods` stacked.

    The other three are subjects x samples. `is_real` is false where a row is only filled up. `rows` has each sample's
    place among its subject's observation rows, and `places` its place in a flat array.
    """

    subjects: Integers
    periods: Periods
    is_real: Booleans
    rows: Integers
    places: Integers

    def gathered(self, flat: Floats, filling: float = 0.0) -> Floats:
        return np.where(self.is_real, flat[self.places], filling)

    def scatter(self, values: Floats, flat: Floats) -> None:
        flat[self.places[self.is_real]] = values[self.is_real]


@dataclass(frozen=True)
class BatchCentre:
    """Where a batch is made linear: subjects x parameters, and subjects x periods x quantities."""

    transformed: Floats
    paths: Floats


@dataclass(frozen=True)
class LinearBatch:
    """A batch's predictions at its `centre`, and their slopes. The first two axes are subjects x samples.

    The slopes run over the parameters, the fixed effects in their `effect_units`, and the periods. There are
    `path_slopes` only for the quantities that were asked for.
    """

    centre: BatchCentre
    predictions: Floats
    parameter_slopes: Floats
    effect_slopes: Floats
    path_slopes: dict[str, Floats]


class LinearStudy:
    """Makes a study's model linear. `accuracy` has no variation, and any of the `quantities` may be given some.

    `periods` has each subject's. `measured` marks the study's observation rows that flat arrays have, and
    `effect_units` has a change that is large for each fixed effect.
    """

    def __init__(self, accuracy: Accuracy, quantities: Sequence[str], periods: Sequence[Periods], threads: int) -> None:
        system = accuracy.system
        self.model = system.model
        self.data = system.data
        self.quantities = list(quantities)
        self.periods = periods
        self.check_for_stop = system.halt.check
        self.scale = Scale(self.model.parameters)
        error = ResidualError.of(self.data, self.model)
        self.measured = ~np.isnan(error.samples["value"])
        self.level_scale = LevelScale.of(error).only(np.flatnonzero(self.measured))
        effects = self.model.fixed_effects
        self.effect_units = np.array([max(abs(each.start), (each.upper - each.lower) / 200) for each in effects])

        by_subject = np.split(self.measured, np.cumsum(system.samples)[:-1])
        self.batches = _batches([np.flatnonzero(own) for own in by_subject], periods, len(quantities))
        if quantities:
            accuracy = bind_in_periods(accuracy, quantities, periods)
        self._team = Team([accuracy.for_search() for _ in range(threads)])
        self._sample_tables: dict[object, Records] = {}

    def residual_error(self, error: ErrorModel) -> ResidualError:
        """That of the measured samples, under this error model."""
        model = replace(self.model, error=error)
        # The table depends on neither the values of the unknowns nor the tails.
        plain = error.with_unknowns(dict.fromkeys(error.unknowns, 1.0))
        key = (plain.scales, plain.lambdas, plain.assays, plain.sd_from)
        if key not in self._sample_tables:
            self._sample_tables[key] = sample_table(self.data, model, Faults())[self.measured]
        row = np.concatenate([np.zeros(len(model.unknowns)), list(error.unknowns.values())])
        return ResidualError(families_of(model), self._sample_tables[key], row)

    def centres_at(self, transformed: Floats) -> list[BatchCentre]:
        """Each batch's centre, with these parameters for the subjects and no deviation."""
        centres = []
        for batch in self.batches:
            paths = np.zeros((len(batch.subjects), len(batch.periods), len(self.quantities)))
            centres.append(BatchCentre(transformed[batch.subjects], paths))
        return centres

    def linearised(self, batch: Batch, centre: BatchCentre, effects: Floats, quantities: Sequence[str]) -> LinearBatch:
        """The batch made linear about this centre and these fixed effects, along the paths of these quantities too.

        A subject that cannot be solved at its centre has NaN for its predictions.
        """
        subject_count, period_count, quantity_count = centre.paths.shape
        size = centre.transformed.shape[1]
        first_multiplier = size + len(effects)
        columns = [self.quantities.index(quantity) for quantity in quantities]
        stepped = [first_multiplier + period * quantity_count + k for k in columns for period in range(period_count)]

        # Each subject has a row for its centre, and then one for a step along each parameter, effect and deviation.
        at_centre = [self.scale.points(centre.transformed), np.tile(effects, (subject_count, 1))]
        at_centre.append(np.exp(centre.paths).reshape(subject_count, -1))
        rows = np.repeat(np.hstack(at_centre)[:, None], 1 + first_multiplier + len(stepped), axis=1)
        parameters = np.arange(size)
        rows[:, 1 + parameters, parameters] = self.scale.points(centre.transformed + DIFFERENCE_STEP)
        effect_columns = np.arange(size, first_multiplier)
        rows[:, 1 + effect_columns, effect_columns] += DIFFERENCE_STEP * self.effect_units
        rows[:, 1 + first_multiplier + np.arange(len(stepped)), stepped] *= np.exp(DIFFERENCE_STEP)

        solved = self._solved(np.repeat(batch.subjects, rows.shape[1]), rows.reshape(-1, rows.shape[2]))
        all_predictions = solved.reshape(subject_count, rows.shape[1], -1)
        predictions = np.take_along_axis(all_predictions, batch.rows[:, None], axis=2)
        scale = LevelScale(batch.gathered(self.level_scale.knees, filling=1.0)[:, None])
        on_the_scale = np.where(batch.is_real[:, None], scale.of_levels(predictions), 0.0)
        # A step whose solve fails gives no slope.
        slopes = np.nan_to_num(on_the_scale[:, 1:] - on_the_scale[:, :1]).transpose(0, 2, 1) / DIFFERENCE_STEP

        path_slopes = {}
        for k, quantity in enumerate(quantities):
            first = first_multiplier + k * period_count
            path_slopes[quantity] = np.ascontiguousarray(slopes[:, :, first : first + period_count])
        return LinearBatch(
            centre=centre,
            predictions=on_the_scale[:, 0],
            parameter_slopes=np.ascontiguousarray(slopes[:, :, :size]),
            effect_slopes=slopes[:, :, size:first_multiplier],
            path_slopes=path_slopes,
        )

    def _solved(self, subjects: Integers, rows: Floats) -> Floats:
        """The predictions of each row for its subject, which are solved on the threads if that is worth while."""

        def solve_part(solver: Solver, part: slice) -> Floats:
            return solver.solve(subjects[part], rows[part]).predictions

        return np.vstack(self._team.map(solve_part, len(rows)))


def _batches(measured_rows: Sequence[Integers], periods: Sequence[Periods], quantity_count: int) -> list[Batch]:
    """Sort the subjects that have samples into batches. `measured_rows` has each subject's."""
    sample_counts = np.array([len(rows) for rows in measured_rows])
    first_places = np.cumsum(sample_counts) - sample_counts
    sizes = np.maximum(sample_counts, [len(own) for own in periods])

    groups: list[list[int]] = []
    for number in np.argsort(sizes, kind="stable").tolist():
        if not sample_counts[number]:
            continue
        values_for_a_subject = (sizes[number] * (quantity_count + 1)) ** 2
        is_similar = bool(groups) and sizes[number] <= max(_SIZE_RATIO * sizes[groups[-1][0]], _SMALL)
        if is_similar and len(groups[-1]) * values_for_a_subject < _VALUES_IN_A_BATCH:
            groups[-1].append(number)
        else:
            groups.append([number])

    batches = []
    for group in groups:
        subjects = np.array(group)
        samples = np.arange(sample_counts[subjects].max())
        is_real = samples < sample_counts[subjects, None]
        rows = np.zeros(is_real.shape, np.int64)
        rows[is_real] = np.concatenate([measured_rows[number] for number in group])
        places = np.where(is_real, first_places[subjects, None] + samples, 0)
        batches.append(Batch(subjects, Periods.stacked([periods[number] for number in group]), is_real, rows, places))
    return batches
