"""The notes and warnings of a non-compartmental analysis: what it assumed, and what its table leaves out.

Inputs and outputs count from 0 in the arguments here, and from 1 in the messages and in the `table` of the analysis.

That table has a row for each profile, which is one output's levels after one dose. Its `outeq` is the output, its
`state` is "first dose", "steady state" or "later dose", and its `note` has any caveats. `auc_tau` is NaN if the area
over a dosing interval is not known. A `Note` of `Kind.INPUT` only records an assumption, and one of another kind is a
warning.
"""

from collections.abc import Iterator, Mapping

import pandas as pd

from npsa.analyses.data.nca_profile import FEWEST_LEVELS
from npsa.analyses.data.nca_route import UNKNOWN_ROUTE
from npsa.analyses.data.nca_start import LATER_DOSE, STEADY_STATE
from npsa.analyses.units import in_litres
from npsa.inputs.administrations import dosed_inputs
from npsa.inputs.labels import Labels
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data

_ABOUT_THE_ROUTE = {
    "oral": "Doses with no duration were taken to be absorbed, since levels rise after them. `bolus` says which.",
    "iv": "Doses with no duration were taken to go into a vein, since no absorption shows. `bolus` says which.",
    UNKNOWN_ROUTE: (
        "The levels do not show whether doses with no duration were absorbed or went into a vein, so those have no "
        "areas, clearance or volumes. To get them, give `bolus='oral'` or `bolus='iv'`."
    ),
}


def judged_route_note(route: str) -> Note:
    """A note that doses with no duration were judged from the levels to have this route."""
    return Note(_ABOUT_THE_ROUTE[route], Kind.INPUT)


def other_input_messages(
    data: Data, input: int, inputs_of_outputs: Mapping[int, set[int]], analysed_outputs: Mapping[int, set[int]]
) -> Iterator[str]:
    """What each input besides the analysed `input` was taken for, and a note if several outputs were analysed.

    `inputs_of_outputs` gives each output of the data the inputs whose doses raise it. `analysed_outputs` is the same
    for the outputs that were analysed.
    """
    for other in sorted(dosed_inputs(data) - {input}):
        shared_outputs = [output + 1 for output, inputs in analysed_outputs.items() if other in inputs]
        its_outputs = [output + 1 for output, inputs in inputs_of_outputs.items() if other in inputs]
        number = other + 1
        if shared_outputs:
            text = (
                f"Input {number} was taken for another route of the drug in output {listing(shared_outputs)}, so its "
                f"doses end a profile. `npsa nca` with `input={number}` analyses them. If it is another drug, leave "
                "out its rows."
            )
            yield Note(text, Kind.INPUT)
        elif its_outputs:
            text = (
                f"Input {number} was taken for another drug, which is output {listing(its_outputs)}. "
                f"`npsa nca` with `input={number}` analyses that."
            )
            yield Note(text, Kind.INPUT)
        else:
            text = (
                f"Input {number} was taken for a drug that was not measured, since no level rises after its doses. If "
                f"it is the same drug as input {input + 1}, the areas include it, and the clearance is too low: leave "
                "out the samples that follow its doses."
            )
            yield Note(text, Kind.SUSPECT_INPUT)
    if len(analysed_outputs) > 1:
        text = (
            f"Each output is set against the doses of input {input + 1}. Clearance and volumes hold only for that drug."
        )
        yield Note(text, Kind.INPUT)


def row_notes(data: Data, input: int, table: pd.DataFrame) -> Iterator[str]:
    """Notes on the subjects that have no row in the table, and on how many rows have a caveat."""
    ids_with_rows = set(table["id"])
    undosed_ids = []
    sparse_ids = []
    for subject in data.subjects:
        if not any(dose.amount and dose.input == input for dose in subject.doses):
            undosed_ids.append(subject.id)
        elif subject.id not in ids_with_rows:
            sparse_ids.append(subject.id)
    if undosed_ids:
        yield Note(f"Subject {listing(undosed_ids)} has no dose of input {input + 1}, and so has no row.", Kind.INPUT)
    if sparse_ids:
        text = f"Subject {listing(sparse_ids)} has no dose with {FEWEST_LEVELS} measurable levels, and so has no row."
        yield Note(text, Kind.INPUT)
    with_caveats = (table["note"] != "").sum()
    if with_caveats:
        yield Note(f"{with_caveats} of {len(table)} profile(s) have a caveat in the column note.", Kind.INPUT)


def steady_state_warnings(table: pd.DataFrame) -> Iterator[str]:
    """A warning if the subjects who count as at steady state have shorter half-lives than those who do not.

    A subject who eliminates slowly is the last to reach a steady state, and so drops out of its summary.
    """
    first_output = table[table["outeq"] == table["outeq"].min()]
    steady = first_output[first_output["state"] == STEADY_STATE]
    later = first_output[(first_output["state"] == LATER_DOSE) & first_output["auc_tau"].notna()]
    never_steady = later[~later["id"].isin(steady["id"])]
    if len(steady) and never_steady["half_life"].median() > steady["half_life"].median():
        text = (
            f"{never_steady['id'].nunique()} subject(s) with a later dose do not count as at steady state, and their "
            f"half-lives are longer than those of the {steady['id'].nunique()} who do. So the summary at steady state "
            "is of the faster eliminators, and its clearance is likely to be too high for the study. Fit a model to "
            "get it."
        )
        yield Note(text, Kind.MISFIT)


def volume_unit_notes(table: pd.DataFrame, labels: Labels) -> Iterator[str]:
    """A note if the units of the doses and the first output give clearances and volumes that are not in litres."""
    # A volume's unit is the dose's to the power 1, times that of output "1" to the power -1.
    litres_per_unit, _ = in_litres({"dose": 1, "1": -1}, labels)
    has_clearances = table.loc[table["outeq"] == 1, "cl"].notna().any()
    if litres_per_unit != 1 and has_clearances:
        text = (
            f"With doses in {labels.unit('dose')} and levels in {labels.unit(1)}, cl, vz and vss are NOT in litres. "
            f"For litres, multiply them by {litres_per_unit:g}."
        )
        yield Note(text, Kind.INPUT)
