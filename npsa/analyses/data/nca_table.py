"""Cuts a study into profiles, one for each dose that was sampled, and analyses each without a model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.data.nca_dosing import Dosing, dosings
from npsa.analyses.data.nca_profile import (
    FEWEST_SAMPLES,
    UNKNOWN_ROUTE,
    Profile,
    analysed,
    profile_after,
    samples_after,
)
from npsa.analyses.data.nca_route import route_without_a_rise
from npsa.analyses.units import in_litres
from npsa.inputs.administrations import dosed_inputs, inputs_by_output, measured_samples
from npsa.inputs.known_units import with_units_of
from npsa.inputs.labels import Labels
from npsa.inputs.sampling_times import rises_after_boluses
from npsa.inputs.time_unit import DAY, day_length
from pkmodels.errors import Faults, InputError, listing, located
from pkmodels.matching import check_regimens
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data, Dose, Observation, Occasion, Subject

COLUMNS = [
    *("id", "block", "outeq", "dose_time", "dose", "route", "state", "tau", "samples"),
    *("cmax", "tmax", "clast", "tlast", "auc_last", "auc_inf", "auc_tau", "extrapolated"),
    *("lambda_z", "terminal_points", "adjusted_r2", "half_life", "cl", "vz", "vss", "mrt", "cavg", "ctrough", "note"),
]
_SUMMARISED = ("cmax", "tmax", "auc_last", "auc_inf", "auc_tau", "half_life", "cl", "vz", "vss", "ctrough")
_LIKE_DOSES = 1.25
_ABOUT_THE_ROUTE = {
    "oral": "Doses with no duration were taken to be absorbed, since levels rise after them. `bolus` says which.",
    "iv": "Doses with no duration were taken to go into a vein, since no absorption shows. `bolus` says which.",
    UNKNOWN_ROUTE: (
        "The levels do not show whether doses with no duration were absorbed or went into a vein, so those have no "
        "areas, clearance or volumes. To get them, give `bolus='oral'` or `bolus='iv'`."
    ),
}


@dataclass(frozen=True)
class Nca:
    table: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True)
class _SampledDose:
    """A dose, with one output's samples up to the next. It has a `profile` if enough of them are measurable."""

    id: str
    block: int
    dosing: Dosing
    samples: list[Observation]
    profile: Profile | None


def nca_table(data: Data, input: int, bolus: str | None, labels: Labels | None = None) -> Nca:
    """`input` counts from 1. The table may be empty."""
    faults = Faults()
    check_regimens(data, faults)
    faults.raise_any()
    inputs = sorted(each + 1 for each in dosed_inputs(data))
    if input not in inputs:
        raise InputError(located(f"has no dose of input {input}. It has {listing(inputs) or 'none'}.", data.source))

    raised_by = inputs_by_output(data)
    same_drug = {output: own for output, own in raised_by.items() if input - 1 in own}
    if not same_drug:
        # The caller has asked for this input, whatever the levels suggest.
        same_drug = {output: own | {input - 1} for output, own in raised_by.items()}
    labels = with_units_of(data, labels or Labels())
    day = day_length(labels)
    hour = 0.0 if math.isnan(day) else day / DAY  # In a unit of no known length, no time counts as short.
    by_output = {output: list(_sampled_doses(data, input - 1, output, own, hour)) for output, own in same_drug.items()}
    route = bolus or _route_of_boluses(data, by_output, hour)
    table = pd.DataFrame(_rows(by_output, route), columns=COLUMNS)
    place_in_file = {subject.id: place for place, subject in enumerate(data.subjects)}
    table = table.assign(place=table["id"].map(place_in_file)).sort_values(["place", "block", "dose_time", "outeq"])
    table = table[COLUMNS].reset_index(drop=True)

    messages = noted(Kind.INPUT, data.notes)
    has_boluses = any(each.dosing.bolus for own in by_output.values() for each in own if each.profile)
    if bolus is None and has_boluses:
        messages.append(Note(_ABOUT_THE_ROUTE[route], Kind.INPUT))
    messages += _about_inputs(inputs, input, raised_by, same_drug)
    messages += _about_rows(data, input, table)
    messages += _about_steady_states(table)
    messages += _about_litres(table, labels)
    return Nca(table, messages)


def _sampled_doses(data: Data, input: int, output: int, same_drug: set[int], hour: float) -> Iterator[_SampledDose]:
    for subject in data.subjects:
        for block, occasion in enumerate(subject.occasions, start=1):
            samples = measured_samples(occasion, output)
            for dosing in dosings(occasion, input, same_drug, hour):
                own = samples_after(dosing, samples)
                if own:
                    yield _SampledDose(subject.id, block, dosing, own, profile_after(dosing, samples))


def _route_of_boluses(data: Data, by_output: dict[int, list[_SampledDose]], hour: float) -> str:
    """The route of this input's doses with no duration, by the first output that follows them."""
    for output, sampled in by_output.items():
        # Each bolus is set apart with its own samples, so that no dose of another input has a say.
        boluses = [each for each in sampled if not each.dosing.duration]
        occasions = [Occasion((Dose(each.dosing.time, each.dosing.amount),), tuple(each.samples)) for each in boluses]
        if occasions and rises_after_boluses(replace(data, subjects=(Subject("", tuple(occasions)),)), output):
            return "oral"
        profiles = [each.profile for each in boluses if each.profile]
        if profiles:
            return route_without_a_rise(profiles, hour)
    return "iv"


def _rows(by_output: dict[int, list[_SampledDose]], route: str) -> Iterator[dict[str, object]]:
    """The drug itself is the first output that does not build up after a dose into a vein, or else the first of all."""
    analysable = [output for output, sampled in by_output.items() if any(each.profile for each in sampled)]
    building_up = [output for output in analysable if _builds_up(by_output[output], route)]
    candidates = [output for output in analysable if output not in building_up] or analysable
    for output in analysable:
        is_the_drug = output == candidates[0]
        for each in by_output[output]:
            if each.profile:
                is_formed = not is_the_drug and (output in building_up or each.profile.rises_after_the_dose)
                row = analysed(each.profile, route, is_the_drug, is_formed)
                yield {"id": each.id, "block": each.block, "outeq": output + 1, **row}


def _builds_up(sampled: list[_SampledDose], route: str) -> bool:
    """Whether the levels go on rising after at least half of the doses into a vein."""
    by_vein = [each for each in sampled if route == "iv" or not each.dosing.bolus]
    rising = [each.profile.rises_after_the_dose for each in by_vein if each.profile]
    return bool(rising) and 2 * sum(rising) >= len(rising)


def _about_inputs(
    inputs: list[int], input: int, raised_by: dict[int, set[int]], same_drug: dict[int, set[int]]
) -> Iterator[str]:
    """What was assumed of the other inputs and outputs. `inputs` and `input` count from 1, and the rest from 0."""
    for other in inputs:
        if other == input:
            continue
        its_outputs = [output + 1 for output, own in raised_by.items() if other - 1 in own]
        shared = [output + 1 for output, own in same_drug.items() if other - 1 in own]
        if shared:
            yield Note(
                f"Input {other} was taken for another route of the drug in output {listing(shared)}, so its doses end "
                f"a profile. `npsa nca` with `input={other}` analyses them. If it is another drug, leave out its rows.",
                Kind.INPUT,
            )
        elif its_outputs:
            yield Note(
                f"Input {other} was taken for another drug, which is output {listing(its_outputs)}. "
                f"`npsa nca` with `input={other}` analyses that.",
                Kind.INPUT,
            )
        else:
            yield Note(
                f"Input {other} was taken for a drug that was not measured, since no level rises after its doses. If "
                f"it is the same drug as input {input}, the areas include it, and the clearance is too low: leave out "
                "the samples that follow its doses.",
                Kind.SUSPECT_INPUT,
            )
    if len(same_drug) > 1:
        text = f"Each output is set against the doses of input {input}. Clearance and volumes hold only for that drug."
        yield Note(text, Kind.INPUT)


def _about_rows(data: Data, input: int, table: pd.DataFrame) -> Iterator[str]:
    dosed = [each.id for each in data.subjects if any(dose.amount and dose.input + 1 == input for dose in each.doses)]
    with_rows = set(table["id"])
    with_doses = set(dosed)
    undosed = [subject.id for subject in data.subjects if subject.id not in with_doses]
    sparse = [id for id in dosed if id not in with_rows]
    if undosed:
        yield Note(f"Subject {listing(undosed)} has no dose of input {input}, and so has no row.", Kind.INPUT)
    if sparse:
        text = f"Subject {listing(sparse)} has no dose with {FEWEST_SAMPLES} measurable levels, and so has no row."
        yield Note(text, Kind.INPUT)
    doubtful = (table["note"] != "").sum()
    if doubtful:
        yield Note(f"{doubtful} of {len(table)} profile(s) have a doubt in the column note.", Kind.INPUT)


def _about_steady_states(table: pd.DataFrame) -> Iterator[str]:
    """A subject who eliminates slowly is the last to reach a steady state, and so drops out of its summary."""
    first = table[table["outeq"] == table["outeq"].min()]
    steady = set(first.loc[first["state"] == "steady state", "id"])
    later = first[(first["state"] == "later dose") & first["auc_tau"].notna() & ~first["id"].isin(steady)]
    slowest = later["half_life"].median()
    if steady and slowest > first.loc[first["state"] == "steady state", "half_life"].median():
        yield Note(
            f"{later['id'].nunique()} subject(s) with a later dose do not count as at steady state, and their "
            f"half-lives are longer than those of the {len(steady)} who do. So the summary at steady state is of the "
            "faster eliminators, and its clearance is likely to be too high for the study. Fit a model to get it.",
            Kind.MISFIT,
        )


def _about_litres(table: pd.DataFrame, labels: Labels) -> Iterator[str]:
    factor, _ = in_litres({"dose": 1, "1": -1}, labels)
    if factor != 1 and table.loc[table["outeq"] == 1, "cl"].notna().any():
        yield Note(
            f"With doses in {labels.unit('dose')} and levels in {labels.unit(1)}, cl, vz and vss are NOT in litres. "
            f"For litres, multiply them by {factor:g}.",
            Kind.INPUT,
        )


def nca_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure's median, range and geometric mean, among the profiles of one output, route and state.

    Where their doses differ much, levels and areas are per unit of dose.
    """
    rows = []
    for (outeq, route, state), own in table.groupby(["outeq", "route", "state"]):
        doses_differ = own["dose"].max() > _LIKE_DOSES * own["dose"].min()
        for name in _SUMMARISED:
            measure = name
            values = own[name].astype(float)
            if doses_differ and name.startswith(("cmax", "auc", "ctrough")):
                measure = f"{name} / dose"
                values = values / own["dose"]
            values = values.dropna()
            if len(values):
                logs = np.log(values[values > 0])
                with np.errstate(over="ignore"):  # A trough that is extrapolated over many half-lives is all but 0.
                    geometric_cv = np.sqrt(np.expm1(logs.var()))
                spread = (values.median(), values.min(), values.max(), np.exp(logs.mean()), geometric_cv)
                rows.append((outeq, route, state, measure, len(values), *spread))
    names = ["outeq", "route", "state", "measure", "n", "median", "least", "most", "geometric_mean", "geometric_cv"]
    return pd.DataFrame(rows, columns=names)
