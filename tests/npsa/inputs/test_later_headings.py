"""What the reader makes of a later file's headings and rows lasts into its messages and its own run."""

import pandas as pd
import pytest

import npsa
from npsa.populations.run_origin import population_of

from helpers import ONE_COMPARTMENT, data, model

LATER = """id,time,dose,Dur (min),out
1,0,1000,60,.
1,2,.,.,20
2,0,1000,60,.
2,2,.,.,18
2,2,.,.,18
Total,.,2000,.,.
"""


@pytest.fixture
def folder(tmp_path):
    study = data("id,time,dose,out / 1,0,1000,. / 1,12,.,10")
    point = pd.DataFrame({"ke": [0.1], "v": [50.0]})
    npsa.evaluate(study, model(ONE_COMPARTMENT), point, out=tmp_path / "run", threads=1, report=False)
    (tmp_path / "later.csv").write_text(LATER)
    return tmp_path


def scored(later, folder):
    run = folder / "run"
    return npsa.evaluate(later, run / "inputs" / "model.txt", run / "theta.csv", threads=1)


def test_an_infusion_in_minutes_is_still_one_in_the_run_of_evaluate(folder):
    result = scored(folder / "later.csv", folder)
    assert population_of(result).data.subjects[0].doses[0].duration == 1


def test_a_subset_keeps_each_warning_once_with_the_lines_of_its_file(folder):
    warnings = scored(npsa.read_data(folder / "later.csv", exclude=["1"]), folder).warnings
    assert sum("sums up the others" in warning for warning in warnings) == 1
    [repeated] = [warning for warning in warnings if "counts twice" in warning]
    assert "(line 6)" in repeated


def test_time_in_minutes_is_warned_of_until_the_run_is_known_to_share_it(folder):
    in_minutes = "id,time (min),dose,out / 1,0,1000,. / 1,12,.,10"
    point = pd.DataFrame({"ke": [0.1], "v": [50.0]})
    run = npsa.evaluate(data(in_minutes), model(ONE_COMPARTMENT), point, threads=1)
    assert "time_unit" in [warning.kind for warning in run.warnings]
    for earlier, is_warned in ((run, False), (folder / "run", True)):
        later = npsa.forecast(earlier, data(in_minutes), threads=1)
        assert any("TIME is in min" in warning for warning in later.warnings) == is_warned
