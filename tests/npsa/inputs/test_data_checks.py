"""Every command that reads a study gives the warnings of `check`, once each."""

import warnings

import pandas as pd
import pytest

import npsa
from npsa.display.pages.run import run_fragment
from pkmodels.notes import stops_and_warnings

from helpers import ONE_COMPARTMENT, bolus_study, data, model

POINT = pd.DataFrame({"ke": [0.15, 0.5], "v": [20, 20]})
SLIPS = ("counts twice (line 4)", "line 9, subject s1: DOSE of 1000 looks mistyped", "subject s2 has a sample more")


def study_with_slips():
    study = bolus_study(6).assign(addl=None, ii=None)
    study.loc[6, "dose"] = 1000
    study.loc[12, ["addl", "ii"]] = [-1, 6]
    return pd.concat([study[:2], study[1:]])


def predicted(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        npsa.predict(study, model(ONE_COMPARTMENT), POINT, threads=1)
    return [each.message.args[0] for each in caught]


COMMANDS = {
    "check": lambda study: npsa.check(study, model(ONE_COMPARTMENT)).warnings,
    "fit": lambda study: npsa.fit(study, model(ONE_COMPARTMENT), threads=1).warnings,
    "evaluate": lambda study: npsa.evaluate(study, model(ONE_COMPARTMENT), POINT, threads=1).warnings,
    "predict": predicted,
    "explore": lambda study: npsa.explore(study).warnings,
    "nca": lambda study: npsa.nca(study).warnings,
}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_slip_is_a_warning_once(command):
    found = stops_and_warnings(COMMANDS[command](study_with_slips()))
    assert [sum(words in warning for warning in found) for words in SLIPS] == [1, 1, 1]


def test_a_subject_that_is_left_out_is_not_checked():
    found = npsa.nca(npsa.read_data(study_with_slips(), exclude=["s1", "s2"])).warnings
    assert not any("mistyped" in warning or "steady-state dose" in warning for warning in found)


@pytest.mark.parametrize(
    ("rows", "level"), [("1,2,.,4", "warning"), ("1,2,.,-99 / 1,3,.,-99", "warning"), ("1,2,.,-99", "note")]
)
def test_only_a_new_patient_may_lack_doses(rows, level):
    found = npsa.check(data(f"id,time,dose,out / {rows}"), model(ONE_COMPARTMENT)).warnings
    assert [each.level for each in found if "has no dose" in each] == [level]


def test_warnings_come_before_notes_under_their_own_headings():
    read = data("A title / id,time,dose,out / 1,0,100,. / 1,2,.,4 / 1,2,.,4")
    checked = npsa.check(read).summary()
    assert checked.index("Warning: data.csv: a row") < checked.index("Note: data.csv: what stands above")
    assert checked.endswith("0 error(s), 1 warning(s), 1 note(s).")

    run = npsa.evaluate(read, model(ONE_COMPARTMENT), POINT, threads=1)
    assert {each.level for each in run.warnings} == {"warning", "note"}
    text = run.summary()
    assert text.index("Warning: data.csv: a row") < text.index("Log-likelihood") < text.index("Note: data.csv: what")
    page = run_fragment(run)
    places = [page.index(words) for words in ("<h3>Warnings", "counts twice", "<h3>Notes", "above the header")]
    assert places == sorted(places)


@pytest.mark.parametrize(("next_dose", "is_odd"), [(20, False), (100, True)])
def test_a_small_dose_is_not_called_mistyped_if_the_subjects_next_one_is_like_it(next_dose, is_odd):
    study = bolus_study(12)
    study.loc[0, "dose"] = 10
    study = pd.concat([study[:6], pd.DataFrame({"id": ["s0"], "time": [12], "dose": [next_dose]}), study[6:]])
    assert any("DOSE of 10 looks mistyped" in warning for warning in npsa.check(study).warnings) == is_odd
