"""Dates, workbooks, and writing a data file back."""

import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import npsa
from npsa import InputError

from helpers import HEADER, ONE_COMPARTMENT, data, model


def times(read):
    return [sorted(event.time for event in occasion.events) for s in read.subjects for occasion in s.occasions]


def dated(first, second, **options):
    return times(data(f"id;date;time;dose;out / 1;{first};5;. / 1;{second};.;1", **options))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024-02-28;20:00", "2024-03-01;08:20"),
        ("2024/2/28 00:00:00;20:00:00", "20240301;8:20:01"),
        ("2/28/2024;8:00 PM", "3/1/2024;8:20 am"),
        ("28.02.2024;20:00", "01.03.2024;08:20"),
        ("28/02/24;20:00", "01/03/24;08:20"),
        ("24-02-28;20:00", "24-03-01;08:20"),
        ("28-Feb-24;20:00", "01MAR2024;08:20"),
        ("Feb 29, 2024;12:00 AM", "March 1, 2024;12:20 PM"),
        ("45350;20:00", "2024-03-01;08:20"),
        ("2023-12-30;24:00", "2024-01-01;12:20"),
    ],
)
def test_clock_times(first, second):
    assert dated(first, second) == [[0, 36.33]]


def test_day_and_month_are_never_guessed():
    pair = "01/02/2024;8:00", "02/02/2024;8:00"
    with pytest.raises(InputError, match=r"line 3, subject 1: the dates are ambiguous.*`date_order='dmy'`"):
        dated(*pair)
    assert (dated(*pair, date_order="dmy"), dated(*pair, date_order="mdy")) == ([[0, 24]], [[0, 744]])
    assert dated("01/02/2024;8:00", "01/02/2024;9:30") == [[0, 1.5]]  # either way


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ("2/30/2024;8:00", "no date"),
        ("3;8:00", "no date"),
        ("1/14/2024;8.5", "must be a clock time"),
        ("1/14/2024;13:00 PM", "must be a clock time"),
        (".;8:00", "DATE is missing"),
        ("14/1/2024;8:00", "earlier ones are month/day/year"),
        ("1/13/2024;7:00", "TIME goes back"),
    ],
)
def test_a_bad_date_is_named(second, words):
    with pytest.raises(InputError, match=f"line 3, subject 1: .*{words}"):
        dated("1/13/2024;8:00", second)


def test_each_occasion_has_its_own_origin_and_a_frame_may_hold_timestamps():
    stamps = pd.to_datetime(["2024-01-01 08:00", "2024-01-01 09:00", "2024-05-01 23:00", "2024-05-02 01:00"])
    frame = pd.DataFrame({"id": 1, "evid": [1, 0, 4, 0], "time": stamps, "dose": [5, None] * 2, "out": [None, 1] * 2})
    assert times(npsa.read_data(frame)) == [[0, 1], [0, 2]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"]:
            cell.number_format = "000"
    book.save(path)
    return path


SHEET = [
    ["Study 12"],
    [],
    ["ID", "DATE", "TIME", "DOSE", "OUT", "WT"],
    [7, datetime.date(2024, 1, 2), datetime.time(8), 100, None, 61.5],
    [7, datetime.datetime(2024, 1, 3), datetime.time(8, 30), None, 0.1 + 0.7],
]


def test_a_workbook(tmp_path):
    read = npsa.read_data(workbook(tmp_path / "a.xlsx", pk=SHEET))
    [subject] = read.subjects
    [sample] = subject.observations
    assert (subject.id, sample.time, sample.value, sample.line) == ("007", 24.5, pytest.approx(0.8), 5)
    assert "above the header was skipped (line 1)" in read.notes[0]


def test_a_workbook_that_needs_a_decision(tmp_path):
    both = workbook(tmp_path / "a.xlsx", old=SHEET[:4], new=SHEET)
    with pytest.raises(InputError, match=r"has the sheets old, new\. Choose one with `sheet`"):
        npsa.read_data(both)
    assert times(npsa.read_data(both, sheet="new")) == [[0, 24.5]]
    with pytest.raises(InputError, match="line 6: the formula in E6 has no stored value"):
        npsa.read_data(workbook(tmp_path / "b.xlsx", pk=[*SHEET, [7, "2024-01-04", "8:00", None, "=E5/2"]]))


def test_a_file_that_only_looks_like_a_workbook(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("a.txt", "text")
    for written, words in ((content.getvalue(), "cannot be read as an .xlsx"), (b"\xd0\xcf\x11\xe0", r"old \(.xls\)")):
        (tmp_path / "a.xlsx").write_bytes(written)
        with pytest.raises(InputError, match=words):
            npsa.read_data(tmp_path / "a.xlsx")


def predictions(read, text=ONE_COMPARTMENT):
    return npsa.predict(read, model(text), pd.DataFrame([{"ke": 0.1, "v": 10}]), threads=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("reading", ["steady-state", "one-dose"])
def test_a_written_file_reads_back_the_same(tmp_path, reading):
    rows = [
        "1,0,2,50,3,12,1,.,.,.,.,.,.,.,60,M",
        "0,1,.,.,.,.,.,-99,1,.,.,.,.,.,.,.",
        "2,40,.,.,.,.,.,.,.,.,.,.,.,.,75,.",
        "0,41,.,.,.,.,.,0.1,1,bloq,1,2,3,4,.,.",
        "4,0,0,9,-1,8,1,.,.,.,.,.,.,.,80,=F",
        "0,3,.,.,.,.,.,0.5,1,aloq,.,.,.,.,.,.",
    ]
    ids = ["007", "=2+2", '"a,b"', "'#1"]
    read = data(
        " / ".join([f"{HEADER},CENS,C0,C1,C2,C3,WT!,SEX", *(f"{id},{row}" for id in ids for row in rows)]),
        addl_minus_one=reading,
    )
    npsa.convert(read, tmp_path / "out.csv")
    again, text = npsa.read_data(tmp_path / "out.csv"), f"{ONE_COMPARTMENT}*wt / #Cov / wt"
    pd.testing.assert_frame_equal(predictions(again, text), predictions(read, text))
    assert [s.id for s in again.subjects] == ["007", "=2+2", "a,b", "#1"]
    assert [(o.value, o.censoring, o.assay) for o in again.subjects[0].observations] == [
        (None, 0, None),
        (0.1, 1, (1, 2, 3, 4)),
        (0.5, -1, None),
    ]
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert not written.stack().str.startswith(("=", "#")).any()
    assert set(written.EVID) == {"0", "1", "4"}  # all that Pmetrics knows
    with pytest.raises(InputError, match="exists already"):
        npsa.convert(read, tmp_path / "out.csv")
