"""Every kind of small table meets every habit of spreadsheets, and must still mean the same."""

import csv
from collections.abc import Callable
from dataclasses import dataclass

import openpyxl
import pytest

import npsa
from npsa import InputError
from npsa.inputs.assay_pairs import read_assay_pairs
from npsa.inputs.mic_table import read_mic_distribution
from npsa.inputs.patient_table import read_patients
from npsa.inputs.population_file import read_population
from pkmodels.notes import stops_and_warnings


def mics(path):
    return read_mic_distribution(path)


def patients(path):
    found, messages = read_patients(path, ["crcl", "platelets"])
    return found.to_numpy().tolist(), messages


def population(path):
    found = read_population(path)
    return [group.marginals for group in found.groups], found.messages


def pairs(path):
    found, _, messages = read_assay_pairs(path)
    return found.to_numpy().tolist(), messages


def template(path):
    found = npsa.read_data(path)
    doses = [(each.time, each.amount, each.duration) for subject in found.subjects for each in subject.doses]
    samples = [(each.time, each.value) for subject in found.subjects for each in subject.observations]
    return (doses, samples), found.notes


@dataclass(frozen=True)
class Kind:
    """A clean table. One of its cells is 1250, and `uncertain` is a row with a code in place of a value."""

    read: Callable
    header: list
    units: list
    rows: list
    uncertain: Callable


KINDS = {
    "mics": Kind(mics, ["mic", "n"], ["mg/L", ""], [[0.5, 30], [1, 1250], [2, 410], [4, 7]], lambda code: [8, code]),
    "patients": Kind(
        patients,
        ["id", "crcl", "platelets"],
        ["", "mL/min/1.73 m2", "/nL"],
        [[1, 62.5, 210], [2, 120.5, 1250], [3, 35.5, 180], [4, 88, 320]],
        lambda code: [5, code, 200],
    ),
    "population": Kind(
        population,
        ["parameter", "median", "sd", "min"],
        ["", "L", "L", "L"],
        [["V1", 4.5, 1.5, ""], ["V2", 1250, 300, ""], ["V3", 70, 12, ""], ["V4", 9, 2, ""]],
        None,
    ),
    "pairs": Kind(
        pairs,
        ["concentration", "sd"],
        ["µg/mL", "mg/L"],
        [[1, 0.2], [10, 0.7], [100, 5.5], [1250, 60]],
        lambda code: [2000, code],
    ),
    "template": Kind(
        template,
        ["id", "time", "dose", "dur", "out"],
        ["", "h", "mg", "h", "mg/L"],
        [[1, 0, 1250, 1.5, ""], [1, 11, "", "", 9.5], [1, 12, 1000, 1, ""], [1, 23, "", "", -99]],
        None,
    ),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def saved(tmp_path):
    def write(rows, delimiter=","):
        with (tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
        return tmp_path / "table.csv"

    return write


@pytest.fixture
def clean(kind, saved):
    meaning, messages = kind.read(saved([kind.header, *kind.rows]))
    assert not messages
    return meaning


def the_warning(messages):
    [warning] = stops_and_warnings(messages)
    return warning


def workbook(kind):
    book = openpyxl.Workbook()
    for row in [kind.header, *kind.rows]:
        book.active.append([None if cell == "" else cell for cell in row])
    return book


@pytest.mark.parametrize("form", ["{} ({})", "{} [{}]", "{}({})", "{} {}", "{}, {}"])
def test_units_in_the_header(kind, saved, clean, form):
    header = [
        form.format(name.title(), unit) if unit else name for name, unit in zip(kind.header, kind.units, strict=True)
    ]
    meaning, messages = kind.read(saved([header, *kind.rows]))
    assert (meaning, list(messages)) == (clean, [])


@pytest.mark.parametrize("form", ["{}", "({})"])
@pytest.mark.parametrize("empty", ["", "-"])
def test_units_in_a_row_under_the_header(kind, saved, clean, form, empty):
    units = [form.format(unit) if unit else empty for unit in kind.units]
    meaning, messages = kind.read(saved([kind.header, units, *kind.rows]))
    assert (meaning, list(messages)) == (clean, [])


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("title", ["Notes", "Sheet9"])
def test_a_sheet_of_notes_that_lists_the_columns(kind, clean, tmp_path, place, title):
    book = workbook(kind)
    notes = book.create_sheet(title, place)
    notes.append(["From Smith and colleagues"])
    for name in kind.header:
        notes.append([name, "what this column holds"])
    book.save(tmp_path / "table.xlsx")
    meaning, messages = kind.read(tmp_path / "table.xlsx")
    assert (meaning, list(messages)) == (clean, [])


def test_a_row_of_dashes_is_no_row(kind, saved, clean):
    meaning, messages = kind.read(saved([kind.header, ["-"] * len(kind.header), *kind.rows]))
    assert (meaning, list(messages)) == (clean, [])


def test_two_sheets_with_the_table_are_refused_unless_one_is_hidden(kind, clean, tmp_path):
    book = workbook(kind)
    copy = book.copy_worksheet(book.active)
    book.save(tmp_path / "table.xlsx")
    with pytest.raises(InputError, match="has the sheets Sheet, Sheet Copy") as refusal:
        kind.read(tmp_path / "table.xlsx")
    assert ("`sheet`" in str(refusal.value)) == (kind.read is template)
    copy.sheet_state = "hidden"
    book.save(tmp_path / "table.xlsx")
    assert kind.read(tmp_path / "table.xlsx")[0] == clean


def test_hidden_rows_are_read_and_named(kind, clean, tmp_path):
    book = workbook(kind)
    book.active.row_dimensions[3].hidden = True
    book.active.row_dimensions[9].hidden = True  # an empty one
    book.save(tmp_path / "table.xlsx")
    meaning, messages = kind.read(tmp_path / "table.xlsx")
    assert meaning == clean
    assert "hidden or filtered out were read like the others (line 3)" in the_warning(messages)


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Mean", "Average", "Sum"])
def test_a_row_that_sums_up_the_others(kind, saved, clean, label):
    summary = [label]
    for column in list(zip(*kind.rows, strict=True))[1:]:
        numbers = [cell for cell in column if cell != ""]
        count = len(numbers) if label in ("Mean", "Average") else 1
        summary.append(round(sum(numbers) / count, 1) if numbers else "")
    meaning, messages = kind.read(saved([kind.header, *kind.rows, [], summary]))
    assert meaning == clean
    assert f"was left out ('{label}' at line 7)" in the_warning(messages)


def test_a_total_that_stops_short_of_the_last_column(kind, saved, clean):
    assert kind.read(saved([kind.header, *kind.rows, ["Total"]]))[0] == clean


def with_cell(kind, text):
    return [kind.header, *([text if cell == 1250 else cell for cell in row] for row in kind.rows)]


@pytest.mark.parametrize("text", ["1 250", "1'250", "1\N{NO-BREAK SPACE}250", "1,250.0"])
def test_a_mark_that_can_only_mean_thousands(kind, saved, clean, text):
    meaning, messages = kind.read(saved(with_cell(kind, text)))
    assert (meaning, list(messages)) == (clean, [])


@pytest.mark.parametrize(
    ("text", "delimiter", "decimal"), [("1,250", ",", "."), ("1.250", ";", ","), ("1,250", ";", ".")]
)
def test_a_mark_that_could_be_a_decimal_is_never_passed_over(kind, saved, clean, text, delimiter, decimal):
    rows = [
        [cell if cell == text else str(cell).replace(".", decimal) for cell in row] for row in with_cell(kind, text)
    ]
    try:
        meaning, messages = kind.read(saved(rows, delimiter))
        said = stops_and_warnings(messages)[0]
    except InputError as error:
        meaning, said = None, str(error)
    assert f"is '{text}'" in said
    if kind.read is mics:  # Isolates are whole numbers, so the mark is known.
        assert meaning == clean


def test_a_cumulative_column_is_not_taken_for_the_values(kind, saved, clean):
    total = 0
    rows = []
    for row in kind.rows:
        total += row[1]
        rows.append([*row, total])
    path = saved([[*kind.header, "Cumulative"], *rows])
    if kind.read is population:  # Any other column of a population would be correlations.
        with pytest.raises(InputError, match="'cumulative' is not one of"):
            kind.read(path)
    else:
        assert kind.read(path)[0] == clean


@pytest.mark.parametrize("code", [-99, -999, -9999, "-99.0", "NA", "ND", "-", ""])
def test_a_code_for_a_missing_value_is_no_value(kind, saved, clean, code):
    if kind.read is population:
        rows = [[*row[:3], code] for row in kind.rows]
        assert kind.read(saved([kind.header, *rows]))[0] == clean
    elif kind.read is template:
        try:
            (_, samples), messages = kind.read(saved([kind.header, *kind.rows, [1, 24, "", "", code]]))
            said = "" if samples[-1] == (24, None) else the_warning(messages)
        except InputError as error:
            said = str(error)
        assert not said or "line 6" in said
    else:
        meaning, messages = kind.read(saved([kind.header, *kind.rows, kind.uncertain(code)]))
        assert meaning == clean
        assert "was left out (line 6)" in the_warning(messages)


def test_a_row_pasted_twice(kind, saved, clean):
    meaning, messages = kind.read(saved([kind.header, kind.rows[0], *kind.rows]))
    # Two like doses or samples at one time can be meant, so a data file keeps both.
    assert (meaning == clean) == (kind.read is not template)
    assert "the same as an earlier one" in the_warning(messages)
    assert "(line 3)" in the_warning(messages)


def test_a_key_that_is_used_again_with_other_values(kind, saved, clean):
    again = [kind.rows[0][0], kind.rows[0][1] + 0.5, *kind.rows[0][2:]]
    if kind.read is template:
        path = saved([kind.header, *kind.rows, [2, 1, "", "", 5], again])
    else:
        path = saved([kind.header, *kind.rows, again])
    if kind.read in (patients, pairs):
        meaning, messages = kind.read(path)
        assert meaning == [*clean, again[-2:]]
        assert kind.read is pairs or "line 6" in the_warning(messages)
    else:
        with pytest.raises(InputError, match=r"line [67]"):
            kind.read(path)


@pytest.mark.parametrize("name", ["Tinf", "infusion_min", "Infusion time (h)"])
def test_a_column_that_looks_like_a_duration_changes_nothing_beside_dur(kind, saved, clean, name):
    path = saved([[*kind.header, name], *([*row, 0.5] for row in kind.rows)])
    if kind.read in (mics, population):
        with pytest.raises(InputError, match=r"Keep one of|is not one of"):
            kind.read(path)
    else:
        assert kind.read(path)[0] == clean
