"""The course in time of a patient's clearance, or of whatever else varies within the patient.

The `patient` is the model at the weighted points of the posterior. Each point goes on with its path: the deviation, on
the log scale, of each varying quantity in each of the population's `periods`. A plan is one patient's data with the
times and the route of the future doses.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.patient.clearance import clearances, covariates_at
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.units import UnitConversion, in_litres
from npsa.inputs.labels import Labels
from npsa.results.statistics import weighted_quantile
from pkmodels.arrays import Floats
from pkmodels.expressions import indices
from pkmodels.multipliers import may_be_fraction
from pkmodels.regimen import tidy
from pkmodels.variation import BIOAVAILABILITY

_DAYS_AHEAD = 3  # The course runs at least this long after the start.
_SHARES = {"p05": 0.05, "median": 0.5, "p95": 0.95}


@dataclass(frozen=True)
class VaryingCourse:
    """A quantity's percentiles in each span of time. `table` has a row for each, from its `time` `until` the next."""

    quantity: str
    unit: str
    table: pd.DataFrame


@dataclass(frozen=True)
class _Spans:
    """Spans of the last occasion, in each of which the path is constant, with the number of the period of each."""

    starts: Floats
    ends: Floats
    periods: list[int]


def varying_courses(patient: PatientModel, plan: DosePlan, labels: Labels) -> list[VaryingCourse]:
    """The course of the clearance if that can be derived and varies, or else of each quantity that does.

    It is of the last occasion, past and future. There is none if nothing varies.
    """
    population = patient.population
    quantities = population.variation.quantities
    if not quantities:
        return []
    spans = _spans(patient, plan)
    names = [unknown.name for unknown in population.model.unknowns]
    rows = population.rows(patient.points)
    unknowns = rows[:, : len(names)]
    multipliers = np.exp(rows[:, len(names) :]).reshape(len(rows), -1, len(quantities))[:, spans.periods]

    # These are points x spans x unknowns, and points x spans.
    values = np.repeat(unknowns[:, None], len(spans.periods), axis=1)
    bioavailability = np.ones(values.shape[:2])
    by_quantity = {}
    for number, quantity in enumerate(quantities):
        if quantity not in names:
            bioavailability = multipliers[:, :, number]
            by_quantity[f"relative {BIOAVAILABILITY}"] = bioavailability
            continue
        index = names.index(quantity)
        values[:, :, index] *= multipliers[:, :, number]
        if may_be_fraction(population.model.unknowns[index]):  # A fraction stops at 1, as it does when it is solved.
            values[:, :, index] = values[:, :, index].clip(max=1)
        by_quantity[quantity] = values[:, :, index]

    def course(quantity: str, unit: str, draws: Floats) -> VaryingCourse:
        table = pd.DataFrame({"quantity": quantity, "unit": unit, "time": spans.starts, "until": spans.ends})
        table["date"] = [plan.timeline.date(time) for time in spans.starts.tolist()]
        for name, share in _SHARES.items():
            table[name] = weighted_quantile(draws, patient.weights, share)
        return VaryingCourse(quantity, unit, table)

    clearance = _clearances(patient, plan, spans, values)
    if clearance is not None:
        clearance = clearance / bioavailability
    if clearance is None or not _depends_on_the_path(clearance[:, -1], patient, plan, spans, unknowns):
        return [course(quantity, labels.unit(quantity), draws) for quantity, draws in by_quantity.items()]
    conversion = _conversion(labels)
    is_apparent = BIOAVAILABILITY in quantities or (not plan.duration and _may_be_absorbed(patient, plan))
    name = "apparent clearance" if is_apparent else "clearance"
    return [course(name, conversion.unit, clearance * conversion.factor)]


def _spans(patient: PatientModel, plan: DosePlan) -> _Spans:
    """The periods of the last occasion up to a few days ahead, cut wherever a covariate is given a value."""
    periods = patient.population.periods
    assert periods is not None
    block = len(plan.subject.occasions) - 1
    period_starts = periods.starts[periods.occasions == block].tolist()
    end = tidy(max(plan.horizon, plan.start + _DAYS_AHEAD * plan.timeline.day))
    cuts = set(period_starts)
    for used in patient.population.model.used_covariates.values():
        cuts.update(cell.time for cell in plan.last_occasion.covariates.get(used.name, ()))
    starts = sorted(time for time in cuts if period_starts[0] <= time < end)
    numbers = [periods.containing(block, time) for time in starts]
    return _Spans(np.array(starts), np.array([*starts[1:], end]), numbers)


def _clearances(patient: PatientModel, plan: DosePlan, spans: _Spans, values: Floats) -> Floats | None:
    """The clearance as points x spans, with the covariates at the middle of each span. None if the model has none."""
    model = patient.population.model
    by_span = covariates_at(model, plan, ((spans.starts + spans.ends) / 2).tolist())
    result = np.empty(values.shape[:2])
    for distinct in {tuple(covariates.items()) for covariates in by_span}:
        own = np.array([tuple(covariates.items()) == distinct for covariates in by_span])
        found = clearances(model, plan, dict(distinct), values[:, own].reshape(-1, values.shape[2]))
        if found is None:
            return None
        result[:, own] = found.reshape(len(values), -1)
    return result


def _depends_on_the_path(last: Floats, patient: PatientModel, plan: DosePlan, spans: _Spans, unknowns: Floats) -> bool:
    """Whether the clearances of the `last` span differ from those that the patient's own `unknowns` would give."""
    model = patient.population.model
    [covariates] = covariates_at(model, plan, [float(spans.starts[-1] + spans.ends[-1]) / 2])
    with_no_path = clearances(model, plan, covariates, unknowns)
    return with_no_path is None or not np.allclose(last, with_no_path, rtol=1e-6, atol=0)


def _may_be_absorbed(patient: PatientModel, plan: DosePlan) -> bool:
    """Whether a bolus of the plan's input is absorbed, or goes into a compartment that is not the first output's."""
    model = patient.population.model
    is_measured = model.bolus_compartment(plan.input - 1) in indices([model.outputs[0]], "amount")
    return model.is_absorbed(plan.input - 1) or not is_measured


def _conversion(labels: Labels) -> UnitConversion:
    """The unit of a dose over a level and a time, in litres if the labels allow."""
    return in_litres({"dose": 1, "1": -1, "time": -1}, labels)
