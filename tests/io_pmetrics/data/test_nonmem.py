"""NONMEM's tables: what `convert` keeps, says or refuses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, lines, model


def predictions(read, text=ONE_COMPARTMENT):
    return npsa.predict(read, model(text), pd.DataFrame([{"ke": 0.1, "v": 10}]), threads=1)


def converted(tmp_path, text):
    (tmp_path / "in.csv").write_text(lines(text))
    said = npsa.convert(tmp_path / "in.csv", tmp_path / "out.csv", force=True)
    return npsa.read_data(tmp_path / "out.csv"), "\n".join(said)


def test_nonmem_doses(tmp_path):
    rows = [
        "C,ID,TIME,AMT,RATE,SS,ADDL,II,EVID,DV,MDV,CMT,DOSE",
        ".,1,0,100,25,0,0,0,1,0,1,1,100",
        ".,1,4,0,0,0,0,0,0,5,0,1,100",
        "C,1,5,999,0,0,0,0,1,0,1,1,100",
        ".,1,48,100,0,1,1,6,1,0,1,1,100",
        ".,1,50,0,0,0,0,0,0,0,1,1,100",
        ".,1,62,0,0,0,0,0,0,3,0,1,100",
        ".,1,70,0,0,0,0,0,3,0,1,1,100",
        ".,1,71,0,0,0,0,0,0,0,0,1,100",
    ]
    read, said = converted(tmp_path, " / ".join(rows))
    steady = 10 / -np.expm1(-0.6)
    expected = [25 * -np.expm1(-0.4), steady * np.exp(-0.2), steady * np.exp(-0.8), 0]
    assert predictions(read).pred.tolist() == pytest.approx(expected)
    assert [sample.value for sample in read.subjects[0].observations] == [5, None, 3, 0]
    assert all(f"{name} became" in said for name in rows[0].split(","))
    assert "DOSE became the covariate DOSE_NONMEM" in said
    assert "left out (line 4)" in said


def test_nonmem_compartments_and_ties(tmp_path):
    read, said = converted(tmp_path, "ID TIME AMT DV CMT / 1 0 100 . 1 / 1 0 . 9 5 / 1 1:30 . 4 2")
    assert [(o.time, o.output) for o in read.subjects[0].observations] == [(0, 1), (1.5, 0)]
    assert "OUTEQ (2 as 1, 5 as 2)" in said
    assert "comes before it here, but after it in NONMEM (line 3)" in said


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("100,-2,0,.", "leaves the infusion to the model"),
        ("100,-1,0,.", "leaves the infusion to the model"),
        ("100,0,2,.", "SS is '2'"),
        ("0,5,1,.", "RATE and no AMT"),
    ],
)
def test_nonmem_doses_that_have_no_equal(tmp_path, row, words):
    with pytest.raises(InputError, match=f"line 2, subject 1: .*{words}"):
        converted(tmp_path, f"ID,TIME,AMT,RATE,SS,DV / 1,0,{row} / 1,1,0,0,0,2")
    assert not (tmp_path / "out.csv").exists()


def test_a_modelled_duration_is_taken_from_dur_and_that_is_said(tmp_path):
    read, said = converted(tmp_path, "ID,TIME,AMT,RATE,DUR,CMT,DV / 1,0,100,-2,4,1,. / 1,4,.,.,.,1,2")
    assert predictions(read).pred.tolist() == pytest.approx([25 * -np.expm1(-0.4)])
    assert "RATE -2 leaves the duration to the model" in said


@pytest.mark.parametrize(("into", "sampled", "words"), [(1, 1, None), (1, 2, "absorption depot"), (2, 2, "RATEIV(2)")])
def test_where_an_infusion_goes_is_said_unless_it_is_the_sampled_compartment(tmp_path, into, sampled, words):
    said = converted(tmp_path, f"ID,TIME,AMT,RATE,CMT,DV / 1,0,500,250,{into},. / 1,1,.,.,{sampled},1")[1]
    assert words in said if words else "an infusion into" not in said


@pytest.mark.parametrize(("written", "kept"), [((1, 3), [1, 3]), ((2, 2), [2, 2]), ((0, 1), [1, 2])])
def test_dvid_is_the_outputs_number(tmp_path, written, kept):
    read, _ = converted(tmp_path, "ID,TIME,AMT,DV,DVID / 1,0,5,.,0 / 1,2,.,8,{} / 1,2,.,64,{}".format(*written))
    assert [sample.output + 1 for sample in read.subjects[0].observations] == kept


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ID,TIME,AMT,DV,DVID / 1,0,5,.,. / 1,1,.,8,2 / 1,2,.,6,.", "line 4, subject 1: this sample has no DVID"),
        ("ID,TIME,AMT,DV,CMT / 1,0,5,.,1 / 1,1,.,8,2 / 1,2,.,6,0", "line 4, subject 1: this sample has no CMT"),
        ("ID,TIME,AMT,DV / 1,22:00,5,. / 1,6:00,.,8", "TIME goes back"),
        ("ID,DATE,TIME,AMT,DV / 1,1,8,5,. / 1,2,32,.,8", "must be a clock time"),
        ("ID,DATE,TIME,AMT,DV / 1,1,8,5,. / 1,1.0,9,.,8 / 1,1/30/2024,9,.,8", "line 4, subject 1: the date is"),
        ("ID,TIME,AMT,ADDL,II,DV / 1,0,5,-1,8,. / 1,1,.,.,.,8", "give SS 1"),
        ("ID,TIME,AMT,DV / 1,0,5,.", "no subject has a sample"),
    ],
)
def test_what_cannot_keep_its_meaning_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        converted(tmp_path, text)


def as_nonmem_would(records):
    """One compartment that starts with 30 units at the first record. A record is (time, AMT, RATE, SS, ADDL)."""
    levels, doses, origin = [], [], records[0][0]
    for time, amount, rate, steady, more in records:
        if steady:
            doses, origin = [(time - 12 * k, amount, rate) for k in range(1, 40)], -np.inf
        if amount:
            doses += [(time + 12 * k, amount, rate) for k in range(more + 1)]
            continue
        held = 30 * np.exp(-0.1 * (time - origin))
        for start, size, speed in (dose for dose in doses if dose[0] < time):
            ran = min(time - start, size / speed) if speed else 0
            held += (speed / 0.1 * -np.expm1(-0.1 * ran) if speed else size) * np.exp(-0.1 * (time - start - ran))
        levels.append(held / 10)
    return levels


CLOCKS = {
    "hours": ("TIME", lambda t: f"{t}"),
    "clock times": ("TIME", lambda t: f"{int(t)}:{round(t % 1 * 60):02}"),
    "study days": ("DATE,TIME", lambda t: f"{int(t // 24) - 1},{int(t % 24)}:{round(t % 1 * 60):02}"),
    "dates and decimal hours": (
        "DATE,TIME",
        lambda t: f"{pd.Timestamp(2024, 1, 29) + pd.Timedelta(days=t // 24):%m/%d/%Y},{t % 24}",
    ),
}
# Doses fall on the hour and samples between, because the two programs order a tie differently.
dose_records = st.tuples(
    st.integers(0, 60),
    st.sampled_from([50, 120]),
    st.sampled_from([0, 10, 60]),
    st.sampled_from([0, 0, 1]),
    st.integers(0, 3),
)
sample_records = st.integers(0, 90).map(lambda hour: (hour + 0.25, 0, 0, 0, 0))
subjects = st.tuples(
    st.lists(dose_records, min_size=1, max_size=3, unique_by=lambda record: record[0]),
    st.lists(sample_records, max_size=4),
).map(lambda pair: sorted([*pair[0], *pair[1]]))


@pytest.mark.parametrize("clock", CLOCKS)
@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(study=st.lists(subjects, min_size=1, max_size=3))
def test_a_converted_table_predicts_what_the_original_means(tmp_path, clock, study):
    study, (columns, written) = [*study, [(3, 50, 0, 0, 0), (5.25, 0, 0, 0, 0)]], CLOCKS[clock]
    rows = [
        f"{id},{written(time)},{amount},{rate},{steady},{more},{12 if amount else 0},{'.' if amount else 1}"
        for id, records in enumerate(study)
        for time, amount, rate, steady, more in records
    ]
    read, _ = converted(tmp_path, " / ".join([f"ID,{columns},AMT,RATE,SS,ADDL,II,DV", *rows]))
    found = predictions(read, f"{ONE_COMPARTMENT} / #Ini / X(1) = 30").pred.tolist()
    assert found == pytest.approx([level for records in study for level in as_nonmem_would(records)], rel=1e-6)


@pytest.mark.parametrize(("column", "name"), [("DAY", "DATE"), ("YTYPE", "DVID"), ("TINF", "DUR"), ("ADM", "CMT")])
def test_a_column_that_may_mean_more_than_a_covariate_is_pointed_out(tmp_path, column, name):
    _, said = converted(tmp_path, f"ID TIME AMT DV {column} / 1 0 100 . 1 / 1 2 . 4 1")
    assert f"rename it to {name}" in said


@pytest.mark.parametrize(("second", "merged"), [(2, False), (3, True)])
def test_one_dvid_for_several_compartments_is_pointed_out(tmp_path, second, merged):
    _, said = converted(tmp_path, f"ID TIME AMT DV CMT DVID / 1 0 100 . 1 1 / 1 2 . 4 2 1 / 1 3 . 4 {second} 1")
    assert ("became ONE output" in said) == merged
