"""The pages, users' text in them, and the tutorial."""

import csv
import os
import re
import shutil
import subprocess
import sysconfig
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import npsa
from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.display.figures.run import run_figures
from npsa.display.pages import run as run_page

from helpers import ONE_COMPARTMENT, ROOT, bolus_study, model

IDS = ["<b>x", "$x^$", "=2+2"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rows, out = bolus_study(3), tmp_path_factory.mktemp("run")
    rows.loc[rows.time == 2, "out"] *= 0.05  # so that each is named in a warning
    rows = rows.assign(id=np.repeat(IDS, 6), **{"<i>$w^$": np.repeat([1, 2, 3], 6)})
    npsa.fit(rows, model(f"{ONE_COMPARTMENT} / C <script> / #Err / G=1! / 0.01, 0.02, 0, 0"), out=out, threads=1)
    return out


def test_the_pages_stand_alone_and_text_stays_text(folder, tmp_path):
    npsa.compare(folder, folder, out=tmp_path)
    for page in (Page(folder / "report.html"), Page(tmp_path / "report.html")):
        assert all(id in page.text for id in IDS)
        assert "could not be drawn" not in page.text
        assert not page.tags & {"b", "i", "script"}
        assert all(address.startswith(("data:", "#")) for address in page.addresses)
    result = npsa.load(folder)
    assert "&lt;b&gt;x" in result._repr_html_()
    assert result.pred.id.unique().tolist() == IDS
    assert [axes.get_title() for axes in result.plot("subjects_sheet1").axes] == ["<b>x", r"\$x^\$", "=2+2"]
    for path in folder.glob("*.csv"):
        assert not any(cell.startswith("=") for row in csv.reader(path.read_text().splitlines()) for cell in row)


def test_labels_reach_every_page_and_figure_and_stay_text(folder, tmp_path):
    label, run = "<b>$x^$ (<i>mg)", shutil.copytree(folder, tmp_path / "run")
    npsa.report(run, labels={1: label, "time": "<u>h"}, shared_axes=True)
    npsa.tables(run, out=tmp_path / "paper")
    rows = npsa.read_data(run / "inputs/data.csv")
    npsa.explore(rows, run / "inputs/model.txt", labels={1: label}, out=tmp_path / "look")
    for path in (run / "report.html", tmp_path / "paper/tables.html", tmp_path / "look/explore.html"):
        assert not Page(path).tags & {"b", "i", "u", "script"}
        assert "could not be drawn" not in Page(path).text
    assert "<u>h" in Page(tmp_path / "paper/tables.html").text
    sheet = npsa.load(run).plot("subjects_sheet1")
    assert (sheet.get_supxlabel(), sheet.get_supylabel()) == ("Time (<u>h)", label.replace("$", r"\$"))
    assert npsa.forecast(run, rows, population="support").plot("subjects").axes[0].get_xlabel() == "Time (<u>h)"
    with pytest.raises(npsa.InputError, match="no '2' to label"):
        npsa.report(run, labels={2: "Effect"})


def test_subjects_can_share_their_axes(folder):
    page = Figure()
    run_figures(Diagnostics(npsa.load(folder), shared_axes=True))["subjects_sheet1"](page)
    assert len({axes.get_ylim() for axes in page.axes}) == 1


def test_shrinkage_and_correlations():
    result = npsa.fit(bolus_study(10, times=(1, 4), noise=0.2), model(ONE_COMPARTMENT), threads=1)
    covariance = np.cov(result.theta[["ke", "v"]].T, aweights=result.theta.prob, ddof=0)
    own = [np.cov(rows.v, aweights=rows.prob, ddof=0) for _, rows in result.posterior.groupby("id")]
    assert result.parameters.shrinkage["v"] == pytest.approx(np.mean(own) / covariance[1, 1])
    assert result.correlations.ke["v"] == pytest.approx(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))


def test_a_failing_report_costs_nothing_else(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(run_page, "run_page", lambda result: 1 / 0)
    with pytest.warns(UserWarning, match="report.html could not be drawn"):
        npsa.load(folder).save(tmp_path)
    assert npsa.load(tmp_path).log_likelihood == npsa.load(folder).log_likelihood


def test_a_run_of_the_first_format_gets_its_report_and_figures(tmp_path):
    old = shutil.copytree(ROOT / "tests/npsa/results/runs/format-1", tmp_path / "old")
    page = Page(npsa.report(old, figures="pdf"))
    assert "Verdict" in page.text
    assert "could not be drawn" not in page.text
    assert {path.stem for path in (old / "figures").glob("*.pdf")} == set(npsa.load(old).figures)
    npsa.load(old).save(old, force=True, report=False)
    assert not [*old.rglob("*.pdf"), *old.rglob("*.html")]


def commands_of(page, folder):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL))
    environment = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_guide_to_a_dosing_table_runs(tmp_path):
    assert "could not be drawn" not in commands_of("how-to/dosing-table.md", tmp_path).stderr
    table = pd.read_csv(tmp_path / "table/dosing_table.csv")
    assert (len(table), table.daily_dose.is_monotonic_increasing, table.keeps_risk.all()) == (4, True, True)


def test_the_tutorial_runs(tmp_path):
    done = commands_of("tutorial.md", tmp_path)
    assert "does not describe" not in done.stdout
    assert "The full fit of two_comp_iv" in done.stdout
    selected = pd.read_csv(tmp_path / "tutorial/model/covariates/covariates.csv").query("selected")
    assert set(selected.parameter + ":" + selected.covariate) == {"cl:crcl", "v1:wt"}
    assert "Predictive checks" in Page(tmp_path / "tutorial/model/final/report.html").text
    assert "L/h" in Page(tmp_path / "tutorial/model/tables/tables.html").text
    assert (tmp_path / "tutorial/advice/doses.csv").exists()
