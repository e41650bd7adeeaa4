"""A population is read once, and then serves any number of analyses as its files would."""

import pandas as pd
import pytest

import npsa

from helpers import ONE_COMPARTMENT, bolus_study, model_text

STUDY = bolus_study(10)
ANALYSES = {
    "forecast": {"data": STUDY[:6]},
    "dose": {"patient": STUDY[:3], "targets": ["trough = 2"], "start": 8, "interval": 8},
    "pta": {"targets": ["auc24 > 50"], "regimens": ["100 q8h"], "draws": 100},
    "simulate": {"regimens": ["100 q8h"], "draws": 20, "noise": True},
}


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.txt").write_text(model_text(ONE_COMPARTMENT).replace("G=1!", "G=1"))
    (tmp_path / "paper.csv").write_text("parameter,median,cv\nke,0.2,30%\nv,20,15%\n")
    return tmp_path


@pytest.mark.parametrize("is_fitted", [True, False], ids=["run", "literature"])
def test_each_analysis_gives_what_it_gives_from_the_files_whatever_came_before(is_fitted, files):
    source = files / "paper.csv"
    model = files / "model.txt"
    if is_fitted:
        npsa.fit(STUDY, model, out=files / "run", report=False)
        source = files / "run"
        model = None
    population = npsa.read_population(source, model)
    for name in [*ANALYSES, "pta"]:
        analyse = getattr(npsa, name)
        reused = analyse(population, **ANALYSES[name])
        afresh = analyse(source, model=model, **ANALYSES[name])
        assert (reused.warnings, reused.notes) == (afresh.warnings, afresh.notes)
        for table in afresh.tables:
            pd.testing.assert_frame_equal(reused.tables[table], afresh.tables[table], check_exact=True)


@pytest.mark.parametrize("name", ["validate", "tables", "population", "covariates", "exposure"])
def test_an_analysis_of_fitted_subjects_refuses_a_population_from_the_literature(name, files):
    with pytest.raises(npsa.InputError, match="needs a fitted run"):
        getattr(npsa, name)(npsa.read_population(files / "paper.csv", files / "model.txt"))


def test_a_second_model_is_refused(files):
    population = npsa.read_population(files / "paper.csv", files / "model.txt")
    with pytest.raises(npsa.InputError, match="has its own model"):
        npsa.pta(population, model=files / "model.txt", **ANALYSES["pta"])


def test_the_files_of_a_population_are_never_written_over(files):
    table = (files / "paper.csv").rename(files / "pta.csv")
    population = npsa.read_population(table, files / "model.txt")
    with pytest.raises(npsa.InputError, match="is an input of this command"):
        npsa.pta(population, **ANALYSES["pta"], out=files, force=True)
