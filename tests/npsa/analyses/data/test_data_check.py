"""`check`, the stated limits, and the reference files."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import npsa
from io_pmetrics.data.reader import parse_data
from io_pmetrics.models.reader import parse_model
from npsa import InputError

from helpers import HEADER, ONE_COMPARTMENT, ROOT, data, lines, model, model_text


def checked(tmp_path, rows, text=None):
    """The check of a data file with these rows, and of a model file with this text if there is any."""
    (tmp_path / "data.csv").write_text(lines(rows))
    if text is None:
        return npsa.check(tmp_path / "data.csv")
    (tmp_path / "model.txt").write_text(model_text(text))
    return npsa.check(tmp_path / "data.csv", tmp_path / "model.txt")


def test_every_problem_is_listed_in_order(tmp_path):
    rows = {
        "A,1,0,0,100,.,.,2,.,.,70": ["line 2, subject A: this bolus of input 2 goes nowhere"],
        "A,0,x,.,.,.,.,.,y,1,.": ["line 3, subject A: TIME is 'x'", "line 3, subject A: OUT is 'y'"],
        "A,0,2,.,.,.,.,.,1,3,.": ["line 4, subject A: OUTEQ is 3"],
        "B,1,0,0,100,2,.,1,.,.,heavy": [
            "line 5, subject B: ADDL is 2",
            "line 5, subject B: the covariate WT holds text",
        ],
        "B,0,2,.,.,.,.,.,-5,1,.": ["line 6, subject B: the assay SD"],
        "B,0,1,.,.,.,.,.,1,1,.": ["line 7, subject B: TIME goes back"],
        "B,0,3": ["line 8, subject B: the row has 3 cells"],
    }
    found = checked(tmp_path, " / ".join([f"{HEADER},WT", *rows]), f"{ONE_COMPARTMENT}/wt / #Cov / wt")
    expected = [words for each in rows.values() for words in each]
    assert all(words in error for words, error in zip(expected, found.errors, strict=True))


def test_both_files_are_checked_and_no_line_is_blamed_for_another(tmp_path):
    text = "#Pri / Ke, 2, 1 / V, 1, 9 / #Sec / Z = Kee / IF (Z >) THEN / W = Z*Ke / END IF / #Out / Y(1) = X(1)/W"
    found = checked(tmp_path, "id,time,out / 1,0,1", text)
    places = ["data.csv, line 1", *(f"model.txt, line {number}" for number in (2, 5, 6))]
    assert all(place in error for place, error in zip(places, found.errors, strict=True))


def test_the_summary(tmp_path):
    rows = (
        "1,1,0,0,100,2,12,1,.,.,70 / # 1,0,1 / 1,0,2,.,.,.,.,.,4,1,. / 1,0,2,.,.,.,.,.,4,1,. / 1,0,9,.,.,.,.,.,-99,1,75"
    )
    summary = checked(tmp_path, f"{HEADER},WT / {rows}").summary()
    for words in (
        "1 subjects",
        "3 bolus doses of 100",
        "3 observations of 4, at times 2 to 9; 1 not measured",
        "WT: 70 to 75",
        "skipped at line 3",
        "counts twice (line 5)",
        "0 error(s)",
    ):
        assert words in summary


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["1,1,0,0,1,1e9,1,1,.,."], "over the limit of 100,000"),
        (["1,1,0,0,1,99999,1,1,.,."] * 3, "over a subject's limit"),
        ([f"{id},1,0,0,1,99999,1,1,.,." for id in range(40, 0, -1)], "over the limit of 3,000,000"),
        (["1,1,0,1e6,1,-1,1e-6,1,.,."], "doses"),
    ],
)
def test_too_many_doses(tmp_path, rows, words):
    sample = "1,0,1,.,.,.,.,.,1,1"
    found = checked(tmp_path, " / ".join([HEADER, *rows, sample]), ONE_COMPARTMENT)
    assert words in " ".join(found.errors)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (f"Z = {'(' * 50_000}V{')' * 50_000}", "200 nested brackets"),
        (f"Z = {'-' * 50_000}V", "20,000 characters"),
        (" / ".join(["IF (V > 1) THEN"] * 300), "200 nested IF"),
        (" / ".join(["V = V + 1"] * 4000), "3,000 statements"),
        (" / ".join([f"V = {'+'.join(['V'] * 3000)}"] * 4), "10,000 operations"),
        ("C" + " " * 600_000, "500,000 characters"),
    ],
    ids=["brackets", "signs", "conditions", "statements", "operations", "size"],
)
def test_too_large_a_model(code, words):
    with pytest.raises(InputError, match=words):
        model(f"{ONE_COMPARTMENT} / #Sec / {code}")


def test_a_model_at_the_limits_is_solved():
    deep = model(f"{ONE_COMPARTMENT} / #Sec / V = {'(' * 200}V{')' * 200}{'+1' * 1200}")
    point = pd.DataFrame([{"ke": 0, "v": 1}])
    assert npsa.predict(data("id,time,dose,out / 1,0,1201,. / 1,1,.,1"), deep, point).pred[0] == pytest.approx(1)


SAMPLES = {
    parse_data: lines(f"{HEADER},CENS,WT / 1,1,0,1,100,2,12,1,.,.,.,70 / 1,0,2.5,.,.,.,.,.,4,1,bloq,."),
    parse_model: (ROOT / "datasets" / "indirect_response.txt").read_text(),
}
pieces = st.sampled_from(
    [*'\n,;\t"#!&()[]=*-.01e9 ', "1e400", "IF (", "END IF", "X(7)", "B(1)", "#Err", "date", "\0", "é"]
)


@pytest.mark.parametrize("parse", SAMPLES)
@settings(max_examples=300)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), pieces), max_size=4))
def test_a_damaged_file_is_read_or_its_fault_is_placed(parse, edits):
    text = SAMPLES[parse]
    for share, length, piece in edits:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + length :]
    message = "file"
    try:
        parse(text.encode(), "file")
    except InputError as error:
        message = str(error)
    assert message.startswith("file")


@pytest.fixture
def score(reference):
    """A function that gives the log-likelihood of a data file at the points that Pmetrics found for rifapentine."""
    folder = reference / "rifapentine"

    def log_likelihood(path, text=folder / "model.txt"):
        return npsa.evaluate(path, text, folder / "pmetrics_theta.csv", threads=1).log_likelihood

    return log_likelihood


def test_reference_forms_of_rifapentine(reference, score, tmp_path):
    formats = reference / "formats"
    plain = reference / "rifapentine"
    expected = score(plain / "data.csv")
    for name in ("ex.csv", "zero_based.csv", "bad.csv"):
        assert score(formats / name) == pytest.approx(expected, abs=1e-9)
    (tmp_path / "model.txt").write_text((plain / "model.txt").read_text().replace("0.05,", "0.0506,"))
    overridden = score(plain / "data.csv", tmp_path / "model.txt")
    assert abs(overridden - expected) > 0.1
    for name in ("ex_legacy_full.csv", "ex_semicolon.ssv"):
        assert score(formats / name) == pytest.approx(overridden, abs=1e-9)


def test_reference_forms_are_checked(reference):
    formats = reference / "formats"
    text = reference / "rifapentine" / "model.txt"
    for name in ("bad.csv", "bad_legacy.csv"):
        found = npsa.check(formats / name, text)
        assert not found.errors
        assert "GENDER holds text" in " ".join(found.warnings)
        assert "HEIGHT is missing at the start" in " ".join(found.warnings)
    for name in ("addl_test.csv", "covariate_test.csv"):
        assert not npsa.check(formats / name).errors
        assert "OUTEQ is 100" in npsa.check(formats / name, text).errors[0]
    for name in ("simTemp.csv", "ptaex1.csv", "mdata.csv"):
        assert not npsa.check(formats / name).errors
