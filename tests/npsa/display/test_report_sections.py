"""Which population each section and each figure of a run's report describes."""

import re
import shutil

import pytest

import npsa
from pkmodels.errors import InputError

from helpers import ONE_COMPARTMENT, bolus_study, model


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("npsa.display.figures.common.rendered", lambda draw, kind="png": b"a figure")


def saved(folder, method):
    study = bolus_study(5).assign(wt=lambda rows: 60 + rows.index // 6)
    study = study.assign(cens=(study.out < 0.3) * 1, out=study.out.clip(0.3))
    npsa.fit(study, model(ONE_COMPARTMENT), method=method, out=folder, report=False, threads=1)
    return folder


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = saved(tmp_path_factory.mktemp("both"), "hybrid")
    npsa.population(folder, threads=1)
    return folder


def figures_by_section(page):
    sections = re.findall(r"(?s)<h2>(.*?)</h2>(.*?)</section>", page)
    return {title: re.findall(r'<img alt="(.*?)"', content) for title, content in sections}


def test_the_method_leads_and_each_population_keeps_to_its_own_sections(both):
    sections = figures_by_section(npsa.report(both).read_text(encoding="utf-8"))
    assert list(sections)[:3] == ["Verdict", "Observed and predicted (support points)", "Which population serves what"]
    for title, figures in sections.items():
        assert all(name.startswith("smooth") == title.endswith("(smooth population)") for name in figures)
    assert sections["Population residuals (smooth population)"] == ["smooth population residuals"]
    assert sections["Subjects (smooth population)"] == ["smooth subjects sheet1"]
    assert "Individual parameters (smooth population)" in sections
    assert figures_by_section(npsa.load(both)._repr_html_())["Observed and predicted (support points)"] == [
        "obs vs pred"
    ]


@pytest.mark.parametrize(("name", "words"), [("smooth", "smooth population"), ("support", "support points")])
def test_predictive_checks_are_shown_with_the_population_that_was_checked(both, tmp_path, name, words):
    folder = shutil.copytree(both, tmp_path / "run")
    npsa.validate(folder, folds=0, simulations=30, population=name, threads=1)
    sections = figures_by_section(npsa.report(folder).read_text(encoding="utf-8"))
    assert [title for title in sections if "checks" in title] == [f"Predictive checks ({words})"]


def test_a_new_smooth_population_outdates_the_figures_of_the_old_one(both, tmp_path):
    folder = shutil.copytree(both, tmp_path / "run")
    npsa.report(folder, figures="png")
    run = npsa.load(folder)

    def predictions():
        return run.plot("smooth_obs_vs_pred").axes[1].collections[0].get_offsets()[:, 0].tolist()

    before = predictions()
    npsa.population(folder, residual_error="student", threads=1)
    left = {path.stem for path in (folder / "figures").iterdir()}
    assert "subjects_sheet1" in left
    assert not [name for name in left if name.startswith("smooth_")]
    assert predictions() != before


def test_posteriors_that_cannot_be_sampled_cost_only_their_own_sections(both, monkeypatch, tmp_path):
    def fail(*_):
        raise InputError("no draw explains it.")

    monkeypatch.setattr("npsa.analyses.checks.smooth_diagnostics.sample_posteriors", fail)
    with pytest.warns(UserWarning, match="no draw explains it"):
        sections = figures_by_section(npsa.report(both, out=tmp_path).read_text(encoding="utf-8"))
    assert sections["Subjects (smooth population)"] == []
    assert sections["Parameters (smooth population)"]


def test_a_run_with_no_support_points_has_no_word_of_them(tmp_path):
    folder = saved(tmp_path, "lognormal")
    page = npsa.report(folder).read_text(encoding="utf-8")
    run = npsa.load(folder)
    for text in (page, run._repr_html_()):
        assert not re.findall(r"(?i)support.point|\bbound\b|left to gain|\bcycles?\b", text)
    sections = figures_by_section(page)
    assert list(sections)[:2] == ["Verdict", "Observed and predicted"]
    assert {name.replace(" ", "_") for names in sections.values() for name in names} == set(run.figures)
    assert not {"trace", "support_points"} & set(run.figures)
    assert "90% interval" in [text.get_text() for text in run.plot("subjects_sheet1").legends[0].get_texts()]
    assert "Censored" in [text.get_text() for text in run.plot("population_residuals").legends[0].get_texts()]
    with pytest.raises(InputError, match="needs support points"):
        npsa.exposure(run, population="support")
