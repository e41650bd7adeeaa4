"""The language of targets in dose advice: its other spellings, what it refuses, and its agreement with `pta`."""

import math
import re
import threading
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import npsa
from npsa import InputError
from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_response import DoseResponse
from npsa.cli import application

from helpers import ONE_COMPARTMENT, bolus_study, data, lines, model
from ward import said

KE = np.array([0.06, 0.09, 0.12, 0.2])
V = np.array([24.0, 20.0, 22.0, 18.0])
PROB = np.array([0.1, 0.4, 0.3, 0.2])
PATIENT = "id,time,dose,dur,out / p,0,400,1,. / p,11,.,.,8"
NEW = "id,time,dose,out / p,0,.,-99"
CHOICES = {"interval": None, "intervals": [12, 24], "sizes": [250, 500, 750, 1000]}
MINUTES = {"labels": {"time": "min"}, "interval": 720}


@pytest.fixture(scope="module")
def run():
    points = pd.DataFrame({"ke": KE, "v": V, "prob": PROB})
    return npsa.evaluate(bolus_study(3), model(f"{ONE_COMPARTMENT} / #Err / G=1! / 1.5, 0, 0, 0"), points, threads=1)


def advise(run, patient=PATIENT, **options):
    return npsa.dose(run, data(patient), **{"start": 12, "interval": 12, "duration": 1, "threads": 1, **options})


@pytest.mark.parametrize(
    ("keywords", "language", "others"),
    [
        ({"target": 10}, {"targets": ["trough = 10"]}, {}),
        ({"target": 10}, {"targets": "Trough=10"}, {"doses": 2, "bias_weight": 1}),
        ({"target": 10}, {"targets": 10}, {}),
        ({"target": 500, "measure": "auc24"}, {"targets": ["5e2"], "measure": "auc24"}, {}),
        ({"target": 20, "after": 2}, {"targets": [20], "after": 2}, {}),
        ({"window": (10, 20)}, {"targets": ["trough 10 to 20"]}, {}),
        ({"target": 12, "window": (10, 20)}, {"targets": ["trough 10-20", "trough = 12"]}, {}),
        ({"target": 12, "window": (10, 20)}, {"targets": ["trough = 12"], "window": (10, 20)}, {}),
        ({"target": 20, "after": 2}, {"targets": ["level at 2h = 20"]}, {}),
        ({"target": 20, "after": 2}, {"targets": ["level at 2h = 20"], "after": 2, "target": 20}, {}),
        ({"window": (20, 30), "after": 1.5}, {"targets": ["level at 90 min 20 to 30"]}, {}),
        ({"target": 500, "measure": "auc24"}, {"targets": ["auc24 = 500"]}, {}),
        ({"target": 250, "measure": "auc"}, {"targets": ["auc = 250"]}, {"doses": 2}),
        ({"window": (400, 600), "measure": "auc"}, {"targets": ["auc 400 to 600"]}, CHOICES),
        ({"target": 500, "measure": "auc", "auc_per": 24}, {"targets": ["auc per 24h = 500"]}, {"doses": 3}),
        (
            {"window": (400, 600), "measure": "auc24", "max_trough": 14, "max_peak": 40},
            {"targets": ["auc24 400 to 600"], "toxic": ["peak > 40", "trough > 14"]},
            CHOICES,
        ),
        ({"target": 10, "max_trough": 7}, {"targets": ["trough = 10"], "toxic": "trough > 7"}, {"risk": 0.3}),
        ({"target": 1, "after": 30}, {"targets": ["level at 0.5h = 1"]}, MINUTES),
        ({"target": 1, "after": 30}, {"targets": ["level at 30 = 1"]}, MINUTES),
        ({"target": 1, "after": 0.25}, {"targets": ["level at 6h = 1"]}, {"labels": {"time": "d"}}),
        ({"target": 9, "measure": "auc24"}, {"targets": ["auc24 = 9"]}, MINUTES),
        ({"target": 500, "measure": "auc", "auc_per": 1440}, {"targets": ["auc per 1440 = 500"]}, MINUTES),
    ],
    ids=str,
)
def test_both_spellings_give_the_same_advice(run, keywords, language, others):
    by_keywords = advise(run, **keywords, **others)
    by_language = advise(run, **language, **others)
    assert list(by_language.tables) == list(by_keywords.tables)
    for name, table in by_keywords.tables.items():
        pd.testing.assert_frame_equal(by_language.tables[name], table, check_exact=True)
    assert by_language.summary() == by_keywords.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "nothing to aim at"),
        ({"toxic": ["trough > 20"]}, "nothing to aim at"),
        ({"targets": ["trough about 10"]}, 'Write it like "trough 10 to 20", "auc24 = 500"'),
        ({"targets": ["level = 10"]}, "cannot be read"),
        ({"targets": ["level at 1h30 = 10"]}, "cannot be read"),
        ({"targets": ["level at 2 weeks = 10"]}, "cannot be read"),
        ({"targets": [(10, 20)]}, "cannot be read"),
        ({"targets": ["auc24/mic 400 to 600"]}, "has an MIC in it"),
        ({"targets": ["time above 4 >= 50%"]}, "is a time above a level"),
        ({"targets": ["trough >= 10"]}, "`targets=['trough LOW to HIGH']`"),
        ({"targets": ["auc24 < 600"]}, "has only one limit"),
        ({"targets": ["trough = 10", "peak <= 40"]}, "`toxic=['peak > 40']`"),
        ({"targets": ["peak = 30"]}, "`targets=['level at TIME = 30']`"),
        ({"targets": ["minimum 10 to 20"]}, "is of the minimum"),
        ({"targets": ["trough 10 to 10"]}, "`targets=['trough = 10']`"),
        ({"targets": ["trough = 0"]}, "must be above 0"),
        ({"targets": ["nan"]}, "must be above 0"),
        ({"targets": ["level at 0h = 10"]}, "the time in 'level at 0h = 10'"),
        ({"targets": ["trough = 10", "trough = 12"]}, "two values to aim at"),
        ({"targets": ["trough = 10"], "target": 12}, "two values to aim at"),
        ({"targets": ["trough 10 to 20"], "window": (10, 15)}, "two ranges"),
        ({"targets": ["trough = 25", "trough 10 to 20"]}, "outside the window"),
        ({"targets": ["auc24 400 to 600", "trough 10 to 20"]}, "different measures"),
        ({"targets": ["auc24 400 to 600", "500"]}, "'trough = 500' are of different measures"),
        ({"targets": ["level at 2h = 20", "level at 3h 15 to 25"]}, "different measures"),
        ({"targets": ["auc24 = 500"], "window": (400, 600)}, "different measures"),
        ({"targets": ["trough = 10"], "measure": "auc24"}, "`measure` conflicts with 'trough = 10'"),
        ({"targets": ["trough = 10"], "after": 2}, "`after` conflicts"),
        ({"targets": ["auc = 500"], "auc_per": 24}, "`auc_per` conflicts"),
        ({"target": "trough = 10"}, "give `targets=['trough = 10']`"),
        ({"targets": ["auc per 24h = 500"], **MINUTES}, "For one in level x min write auc per 1440"),
        ({"targets": ["level at 2h = 20"], "labels": {"time": "months"}}, "whose length is not known"),
        ({"targets": [10], "toxic": ["trough < 5"]}, "a harm is a trough or a peak above a level"),
        ({"targets": [10], "toxic": ["trough 20 to 30"]}, "a harm is"),
        ({"targets": [10], "toxic": ["trough = 20"]}, "a harm is"),
        ({"targets": [10], "toxic": ["auc24 > 700"]}, "a harm is"),
        ({"targets": [10], "toxic": ["peak/mic > 40"]}, "a harm is"),
        ({"targets": [10], "toxic": [20]}, "cannot be read"),
        ({"targets": [10], "toxic": ["peak > 0"]}, "must be above 0"),
        ({"targets": [10], "toxic": ["peak > 40"], "max_peak": 30}, "two ceilings on the peak"),
    ],
    ids=str,
)
def test_what_doses_cannot_be_chosen_for_is_refused(run, options, words):
    with pytest.raises(InputError, match=re.escape(words)):
        advise(run, **options)


@pytest.mark.parametrize("study", [npsa.pta, npsa.dosing_table])
@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("trough = 10", "is a value to aim at"),
        ("level at 2h 10 to 20", "Write peak, trough or minimum"),
        ("auc per 12h > 200", "Write auc24"),
    ],
)
def test_a_study_refuses_what_is_only_for_one_patient(run, study, condition, words):
    with pytest.raises(InputError, match=words):
        study(run, regimens=["500 q12h"], targets=[condition])


@pytest.mark.parametrize(
    "text",
    ["trough = 0.00001", "auc24/mic >= 400", "level at 90min 20 to 30", "auc per 12 < 9", "time above 4 mic > 0.5"],
)
def test_a_condition_is_quoted_as_it_can_be_written(text):
    assert Condition.parsed(text, for_a_patient=True).written == text


def test_the_remedy_of_a_guard_can_be_followed(run):
    bare = advise(run, targets=["auc = 250", "auc 200 to 300"])
    assert said(bare.warnings, "For a daily AUC write `targets=['auc24 = 250', 'auc24 200 to 300']`")
    assert said(bare.warnings, "say so with `targets=['auc per 12 = 250', 'auc per 12 200 to 300']`")
    assert not said(advise(run, targets=["auc per 12 = 250", "auc per 12 200 to 300"]).warnings, "NOT per day")

    seldom = {"patient": NEW, "interval": 48}
    assert said(advise(run, targets=["trough = 2"], **seldom).warnings, "`targets=['level at 48 = 2']` says so")
    assert not said(advise(run, targets=["level at 48 = 2"], **seldom).warnings, "nearly all of the drug is gone")


def test_a_limit_is_within_the_window_and_accumulation_passes_every_ceiling():
    levels = np.array([[9.9, 10 - 1e-12, 20 + 1e-12, math.inf]])
    ceilings = (Condition.parsed("trough > 20"), Condition.parsed("peak >= 20"))
    aim = DoseAim(window=Condition.parsed("trough 10 to 20"), ceilings=ceilings)
    chances = aim.chances(DoseResponse(np.array([levels] * 3)), PROB)
    expected = {"under": 0.1, "within": 0.7, "over": 0.2, "trough_risk": 0.2, "peak_risk": 0.5}
    assert {name: chance.item() for name, chance in chances.items()} == pytest.approx(expected)


PEAKS = 500 / V / -np.expm1(-12 * KE)
AT_STEADY_STATE = {"auc24": 1000 / (KE * V), "trough": PEAKS * np.exp(-12 * KE), "peak": PEAKS}


@pytest.mark.parametrize(("measure", "low", "high"), [("auc24", 350, 600), ("trough", 5, 15)])
def test_dose_and_pta_measure_alike_and_agree_with_the_closed_form(run, measure, low, high):
    condition = f"{measure} {low} to {high}"
    advice = advise(run, NEW, targets=[condition], toxic=["peak > 35"], risk=0.9, sizes=[500], duration=0)
    [dosed] = advice.tables["options"].itertuples()
    study = {"regimens": ["500 q12h"], "threads": 1}
    [attained] = npsa.pta(run, targets=[condition], sampling="support", **study).table.itertuples()
    [harmed] = npsa.pta(run, targets=["peak > 35"], sampling="support", **study).table.itertuples()

    exact = AT_STEADY_STATE[measure]
    assert [dosed.mean, attained.mean] == pytest.approx([PROB @ exact] * 2, rel=1e-6)
    assert [dosed.within, attained.pta] == pytest.approx([PROB @ ((low <= exact) & (exact <= high))] * 2)
    assert [dosed.peak, harmed.mean] == pytest.approx([PROB @ PEAKS] * 2, rel=1e-6)
    assert [dosed.peak_risk, harmed.pta] == pytest.approx([PROB @ (PEAKS > 35)] * 2)
    assert 0 < dosed.within < 1


def test_the_flags_take_conditions_and_bare_numbers(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run.save("run", report=False)
    (tmp_path / "p.csv").write_text(lines(PATIENT))
    spellings = {
        "language": '--target "auc24 = 500" --target "auc24 400 to 600" --toxic "trough > 14"',
        "keywords": "--target 500 --window 400:600 --measure auc24 --max-trough 14",
    }
    for out, flags in spellings.items():
        done = CliRunner().invoke(application(), f"dose run p.csv {flags} --start 12 --interval 12 --out {out}")
        assert done.exit_code == 0, done.output
    assert (tmp_path / "language/options.csv").read_text() == (tmp_path / "keywords/options.csv").read_text()


def test_an_opened_population_serves_and_the_work_can_be_cancelled(run):
    opened = npsa.read_population(run)
    assert advise(opened, targets=[10]).table.equals(advise(run, targets=[10]).table)
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(CancelledError):
        advise(opened, targets=[10], cancel=cancel)


@pytest.mark.parametrize(
    "written", ["AUC24: 500", "AUC24h: 500", "AUC24-500", "AUC 24: 500", "auc24 to 500", "AUC0-24"]
)
@pytest.mark.parametrize("for_a_patient", [True, False])
def test_the_24_of_a_daily_auc_is_never_taken_for_a_limit(written, for_a_patient):
    with pytest.raises(InputError, match="can be read in two ways"):
        Condition.parsed(written, for_a_patient)


@pytest.mark.parametrize("written", ["auc12: 250", "auc 12: 250", "trough12: 15"])
def test_a_label_with_its_value_is_no_window_for_a_patient(written):
    with pytest.raises(InputError, match="can be read in two ways"):
        Condition.parsed(written, for_a_patient=True)


@pytest.mark.parametrize("written", ["auc 24 to 500", "auc24 24-500", "trough 24:500"])
def test_a_range_may_begin_at_24(written):
    condition = Condition.parsed(written, for_a_patient=True)
    assert (condition.low, condition.high) == (24, 500)


def test_the_remedy_for_a_peak_never_offers_its_numbers_for_the_trough(run):
    with pytest.raises(InputError, match="level at TIME 20 to 30") as raised:
        advise(run, targets=["peak 20 to 30"])
    assert "trough" not in str(raised.value)
    with pytest.raises(InputError, match="trough 10 to 20"):
        advise(run, targets=["minimum 10 to 20"])


@pytest.mark.parametrize(
    ("written", "per_day"), [("auc per 12h = 250", "auc24 = 500"), ("auc per 1d = 90", "auc24 = 90")]
)
def test_the_remedy_for_an_auc_in_an_unclear_unit_keeps_the_mean_level(run, written, per_day):
    with pytest.raises(InputError, match=f"write {per_day}, which is per day"):
        advise(run, targets=[written], labels={"time": "days"})


def test_an_aim_within_the_infusion_is_warned_of_with_the_time_from_its_end(run):
    assert "level at 3 = 30" in " ".join(advise(run, targets=["level at 1h = 30"], duration=2).warnings)
    for options in ({"duration": 1}, {"duration": 12}):
        assert "BEGINS" not in " ".join(advise(run, targets=["level at 1h = 30"], **options).warnings)
