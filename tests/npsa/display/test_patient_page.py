"""The dates and the units that go into `dose` come out of it."""

import re
from datetime import datetime

import pandas as pd
import pytest
from typer.testing import CliRunner

from npsa import InputError
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.analyses.patient.dose_tables import rounded_amount
from npsa.cli import application

from helpers import lines, model_text
from ward import AUC, MODEL, NEW, POPULATION, advise, flowing, said, treated

DATED = (
    "id,date,time,dose,dur,out,wt,crcl / p,2026-03-02,14:20,1000,2,.,70,40 / p,2026-03-03,14:00,750,2,.,.,. / "
    "p,2026-03-04,06:00,.,.,16,.,. / p,2026-03-04,08:00,750,2,.,.,."
)
DAILY = {**AUC, "intervals": [24], "labels": {"dose": "mg"}}


def test_the_command_gives_the_order_in_dates_and_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    POPULATION.to_csv("population.csv", index=False)
    (tmp_path / "model.txt").write_text(model_text(MODEL))
    (tmp_path / "p.csv").write_text(lines(DATED))
    flags = "--model model.txt --measure auc24 --window 400:600 --sizes 500,750,1000 --interval 24 --duration 2"
    more = '--start "2026-03-05 08:00" --label dose=mg --seed 1 --threads 1 --sd-from prediction --out advice'
    done = CliRunner().invoke(application(), f"dose population.csv p.csv {flags} {more}")
    assert done.exit_code == 0, done.output
    page = re.sub(r"<[^>]*>", " ", (tmp_path / "advice/patient.html").read_text())
    for text in (page, done.output):
        assert "750 mg over 2 h every 24 h from Thu 5 Mar 08:00" in text
    for words in ("Mon 2 Mar 14:20", "Wed 4 Mar 06:00", "2 March 2026"):
        assert words in page
    assert pd.read_csv("advice/doses.csv").date.tolist() == ["2026-03-05 08:00"]


@pytest.mark.parametrize(
    "start",
    [65.67, "65.67", "2026-03-05T08:00", "2026/3/5 8:00 AM", datetime(2026, 3, 5, 8), pd.Timestamp("2026-03-05 08:00")],
)
def test_each_way_to_give_the_start(start):
    assert advise(DATED, start=start, **DAILY).table[["time", "date"]].iloc[0].tolist() == [65.67, "2026-03-05 08:00"]


def test_a_row_above_the_first_dose_does_not_move_a_start_that_is_a_date():
    header, rows = DATED.split(" / ", 1)
    earlier = f"{header} / p,2026-03-01,09:00,.,.,-99,70,40 / {rows}"
    plain, moved = (advise(each, start="2026-03-05 08:00", **DAILY).table for each in (DATED, earlier))
    assert (moved.date[0], moved["mean"][0]) == (plain.date[0], pytest.approx(plain["mean"][0], rel=0.01))


def test_the_start_is_read_in_the_files_order_of_day_and_month():
    patient = "id,date,time,dose,dur,out,wt,crcl / p,28/02/2026,08:00,1000,2,.,70,40 / p,28/02/2026,20:00,.,.,14,.,."
    assert advise(patient, start="01/03/2026 08:00", **DAILY).table.time[0] == 24


def test_a_zone_is_that_of_the_file():
    patient = (
        "id,time,dose,dur,out,wt,crcl / p,2026-03-02T08:00+01:00,1000,2,.,70,40 / p,2026-03-02T20:00+01:00,.,.,14,.,."
    )
    for start in ("2026-03-03 08:00", "2026-03-03T07:00Z"):
        assert advise(patient, start=start, **DAILY).table[["time", "date"]].iloc[0].tolist() == [
            24,
            "2026-03-03 08:00",
        ]


@pytest.mark.parametrize(
    ("patient", "start", "words"),
    [
        (DATED, "2026-03-04 07:00", "`start` is Wed 4 Mar 07:00, but the history runs to Wed 4 Mar 08:00"),
        (DATED, "2026-03-05", "a date and a time such as"),
        (DATED, "08:00", "a date and a time such as"),
        (DATED, "2026-03-05 08:00Z", "has no time zone"),
        (treated(), "2026-03-05 08:00", "has no dates"),
        (treated(), 1e12, "must be a time below"),
        (treated(), float("nan"), "must be a time below"),
        ("id,date,time,dose,out,wt,crcl / p,04/03/2026,08:00,.,-99,70,40", "2026-03-05 08:00", "Give `date_order`"),
    ],
)
def test_a_bad_start_is_refused(patient, start, words):
    with pytest.raises(InputError, match=words):
        advise(patient, start=start, **DAILY)


def test_units_in_the_header_come_out_and_must_be_the_populations():
    patient = treated().replace("time,dose,", "time (h),dose (mg),").replace("out,wt", "out (mg/L),wt (kg)")
    assert re.search(r"Doses: \d+ mg over 2 h every \d+ h", flowing(advise(patient, **AUC)))
    in_kg = pd.concat([POPULATION, pd.DataFrame({"parameter": ["wt"], "min": [40], "max": [200], "unit": ["kg"]})])
    assert advise(patient, in_kg, **AUC).stops == []
    assert said(
        advise(patient.replace("(kg)", "(lb)"), in_kg, **AUC).stops, "WT is in lb, but the population's is in kg"
    )
    with pytest.raises(InputError, match="A label converts nothing"):
        advise(patient, labels={"dose": "g"}, **AUC)


@pytest.mark.parametrize(
    ("amount", "rounded"), [(737.71, 750), (995.2, 1000), (334, 330), (0.123456, 0.125), (12.46, 12.5), (0, 0)]
)
def test_amounts_are_rounded_by_at_most_a_fortieth(amount, rounded):
    assert rounded_amount(amount, DoseRules()) == rounded


def test_rounding_keeps_within_the_limits():
    assert rounded_amount(995.2, DoseRules(max_dose=998)) == 995
    assert rounded_amount(738, DoseRules(), has_ceiling=True) == 738
    assert rounded_amount(166, DoseRules(sizes=(166, 249))) == 166


def test_a_dose_with_no_duration_is_not_called_a_bolus_and_the_order_says_what_it_leads_to():
    advice = advise(NEW, **AUC, duration=0, start=0, labels={"dose": "mg", 1: "Drug (mg/L)"})
    chosen = advice.tables["options"].query("chosen").iloc[0]
    assert f"Doses: {chosen.dose:g} mg every {chosen.interval:g} h from time 0." in flowing(advice)
    assert f"the trough is about {chosen.trough:.3g} mg/L, and the peak about {chosen.peak:.3g} mg/L" in flowing(advice)
    assert ("bolus" in flowing(advice), "a loading dose may be needed" in flowing(advice)) == (False, True)


def test_the_seed_moves_the_draws_and_threads_do_not():
    aim = {"target": 15, "interval": 12, "doses": 2}
    usual = advise(**aim).table.dose.tolist()
    assert advise(**aim, threads=2).table.dose.tolist() == usual
    other = advise(**aim, seed=5).table.dose.tolist()
    assert (other != usual, other) == (True, pytest.approx(usual, rel=0.02))
