"""The non-compartmental analysis (NCA) of a study: a row for each dose that was sampled, and a summary of those.

A profile is one output's levels from one dose to the next. A `SampledDose` has the dose as its `dosing`, whose
`bolus_amount` is the part with no duration, and a `profile` unless too few levels are measurable. A profile
`rises_after_the_dose` if its peak is later than the first sample after the whole dose was given. In the table, `block`
is the occasion and `outeq` the output, both counted from 1, and `state` is "first dose", "steady state" or "later
dose". Outside the table, inputs and outputs count from 0 unless a function says otherwise.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.data.nca_messages import (
    judged_route_note,
    other_input_messages,
    row_notes,
    steady_state_warnings,
    volume_unit_notes,
)
from npsa.analyses.data.nca_profile import SampledDose, sampled_doses
from npsa.analyses.data.nca_route import route_of_boluses
from npsa.analyses.data.nca_row import nca_row
from npsa.inputs.administrations import dosed_inputs, inputs_by_output
from npsa.inputs.known_units import with_units_of
from npsa.inputs.labels import Labels
from npsa.inputs.time_unit import DAY, day_length
from pkmodels.errors import Faults, InputError, listing, located
from pkmodels.matching import check_regimens
from pkmodels.notes import Kind, noted
from pkmodels.subjects import Data

_DOSE_COLUMNS = ["id", "block", "outeq", "dose_time", "dose", "route", "state", "tau", "samples"]
_EXPOSURE_COLUMNS = ["cmax", "tmax", "clast", "tlast", "auc_last", "auc_inf", "auc_tau", "extrapolated"]
_TERMINAL_COLUMNS = ["lambda_z", "terminal_points", "adjusted_r2", "half_life"]
_DERIVED_COLUMNS = ["cl", "vz", "vss", "mrt", "cavg", "ctrough"]
COLUMNS = [*_DOSE_COLUMNS, *_EXPOSURE_COLUMNS, *_TERMINAL_COLUMNS, *_DERIVED_COLUMNS, "note"]

_SUMMARY_COLUMNS = [
    "outeq",
    "route",
    "state",
    "measure",
    "n",
    "median",
    "least",
    "most",
    "geometric_mean",
    "geometric_cv",
]
_SUMMARISED = ("cmax", "tmax", "auc_last", "auc_inf", "auc_tau", "half_life", "cl", "vz", "vss", "ctrough")
_PROPORTIONAL_TO_DOSE = ("cmax", "auc_last", "auc_inf", "auc_tau", "ctrough")
_LIKE_DOSES = 1.25  # Doses within this factor of each other are summarised as if they were the same.


@dataclass(frozen=True)
class Nca:
    """A non-compartmental analysis: its `table`, with a row for each profile, and its `warnings` and notes."""

    table: pd.DataFrame
    warnings: list[str]


def non_compartmental_analysis(data: Data, input: int, bolus: str | None, labels: Labels | None = None) -> Nca:
    """Analyse each output's levels after each dose of `input`, which counts from 1. The table may be empty.

    `bolus` is the route of doses with no duration, "iv" or "oral", or None to judge that by the levels. `labels` has
    the units that the user gave, to which those of the data's header are added.
    """
    _require_usable_doses(data, input)
    input_index = input - 1
    labels = with_units_of(data, labels or Labels())
    hour = _length_of_an_hour(labels)

    # For each output, these are the inputs whose doses raise it, as judged by the levels.
    inputs_of_outputs = inputs_by_output(data)
    analysed_outputs = _outputs_to_analyse(inputs_of_outputs, input_index)
    doses_by_output = {}
    for output, drug_inputs in analysed_outputs.items():
        doses_by_output[output] = list(sampled_doses(data, input_index, output, drug_inputs, hour))
    bolus_route = bolus or route_of_boluses(data, doses_by_output, hour)
    table = pd.DataFrame(_rows(doses_by_output, bolus_route), columns=COLUMNS)
    table = _in_file_order(table, data)

    messages = noted(Kind.INPUT, data.notes)
    if bolus is None and _has_profile_after_bolus(doses_by_output):
        messages.append(judged_route_note(bolus_route))
    messages += other_input_messages(data, input_index, inputs_of_outputs, analysed_outputs)
    messages += row_notes(data, input_index, table)
    messages += steady_state_warnings(table)
    messages += volume_unit_notes(table, labels)
    return Nca(table, messages)


def _require_usable_doses(data: Data, input: int) -> None:
    """Raise InputError if a regimen has a fault, or if there is no dose of `input`, which counts from 1."""
    faults = Faults()
    check_regimens(data, faults)
    faults.raise_any()
    inputs = sorted(index + 1 for index in dosed_inputs(data))
    if input not in inputs:
        raise InputError(located(f"has no dose of input {input}. It has {listing(inputs) or 'none'}.", data.source))


def _length_of_an_hour(labels: Labels) -> float:
    """An hour in the data's unit of time. In a unit of no known length it is 0, so that no time counts as short."""
    # A day is 24 long if the labels name no unit of time. DAY is the 24 hours of one.
    day = day_length(labels)
    if math.isnan(day):
        return 0.0
    return day / DAY


def _outputs_to_analyse(inputs_of_outputs: Mapping[int, set[int]], input: int) -> dict[int, set[int]]:
    """The outputs that `input` raises, or else all of them, each with all the inputs that give its drug."""
    raised = {output: inputs for output, inputs in inputs_of_outputs.items() if input in inputs}
    if raised:
        return raised
    # The caller has asked for this input, whatever the levels suggest.
    return {output: inputs | {input} for output, inputs in inputs_of_outputs.items()}


def _has_profile_after_bolus(doses_by_output: Mapping[int, list[SampledDose]]) -> bool:
    return any(dose.profile and dose.dosing.bolus_amount for doses in doses_by_output.values() for dose in doses)


def _rows(doses_by_output: Mapping[int, list[SampledDose]], bolus_route: str) -> Iterator[dict[str, object]]:
    """The table's row for each dose that has a profile, output by output.

    The drug itself is the first output that does not build up after a dose into a vein, or else the first of all. Any
    other output counts as formed from it, as a metabolite is, if it builds up or if the profile rises after the dose.
    """
    outputs = [output for output, doses in doses_by_output.items() if any(dose.profile for dose in doses)]
    building_up = [output for output in outputs if _builds_up(doses_by_output[output], bolus_route)]
    may_be_the_drug = [output for output in outputs if output not in building_up] or outputs
    for output in outputs:
        is_the_drug = output == may_be_the_drug[0]
        for dose in doses_by_output[output]:
            if dose.profile is None:
                continue
            is_formed = not is_the_drug and (output in building_up or dose.profile.rises_after_the_dose)
            row = nca_row(dose.profile, bolus_route, is_the_drug=is_the_drug, is_formed=is_formed)
            yield {"id": dose.subject_id, "block": dose.occasion_number, "outeq": output + 1, **row}


def _builds_up(doses: list[SampledDose], bolus_route: str) -> bool:
    """Whether the levels go on rising after at least half of the doses into a vein."""
    into_vein = [dose for dose in doses if bolus_route == "iv" or not dose.dosing.bolus_amount]
    rises = [dose.profile.rises_after_the_dose for dose in into_vein if dose.profile]
    return bool(rises) and 2 * sum(rises) >= len(rises)


def _in_file_order(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    """The rows sorted by their subject's position in the data, and then by occasion, dose time and output."""
    positions = {subject.id: position for position, subject in enumerate(data.subjects)}
    with_positions = table.assign(position=table["id"].map(positions))
    in_order = with_positions.sort_values(["position", "block", "dose_time", "outeq"])
    return in_order[COLUMNS].reset_index(drop=True)


def nca_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure's median, range, geometric mean and CV, among the profiles of one output, route and state.

    Where their doses differ much, levels and areas are per unit of dose.
    """
    rows = []
    for (outeq, route, state), profiles in table.groupby(["outeq", "route", "state"]):
        doses_differ = profiles["dose"].max() > _LIKE_DOSES * profiles["dose"].min()
        for column in _SUMMARISED:
            measure = column
            values = profiles[column].astype(float)
            if doses_differ and column in _PROPORTIONAL_TO_DOSE:
                measure = f"{column} / dose"
                values = values / profiles["dose"]
            values = values.dropna()
            if len(values):
                rows.append({"outeq": outeq, "route": route, "state": state, "measure": measure, **_statistics(values)})
    return pd.DataFrame(rows, columns=_SUMMARY_COLUMNS)


def _statistics(values: pd.Series) -> dict[str, float]:
    """The summary's numbers for one measure. The geometric ones are of the values above 0."""
    logs = np.log(values[values > 0])
    with np.errstate(over="ignore"):  # A trough that is extrapolated over many half-lives is all but 0.
        geometric_cv = np.sqrt(np.expm1(logs.var()))
    return {
        "n": len(values),
        "median": values.median(),
        "least": values.min(),
        "most": values.max(),
        "geometric_mean": np.exp(logs.mean()),
        "geometric_cv": geometric_cv,
    }
