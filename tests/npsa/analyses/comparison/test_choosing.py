"""Ranges from the data, subsets, and the choice among models."""

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa import InputError
from npsa.cli import application
from npsa.results.comparison import ComparedRuns, ModelFeatures

from helpers import ONE_COMPARTMENT, bolus_study, data, model


@pytest.mark.parametrize(("hours", "amounts"), [(1, 1), (60, 1e3)], ids=["as it is", "in minutes and micrograms"])
def test_ranges_from_the_data_lose_no_likelihood_even_for_an_outlier(hours, amounts):
    study = bolus_study(8, noise=0.03)
    study.loc[study.id == "s0", "out"] *= 12
    study = study.assign(time=study.time * hours, dose=study.dose * amounts)
    found = npsa.fit(study, npsa.read_model("one_comp_iv", assay=(0.03, 0.03, 0, 0), data=study))
    wide = {"ke": (1e-3 / hours, 5 / hours), "v": (0.1 * amounts, 500 * amounts)}
    best = npsa.fit(study, npsa.read_model("one_comp_iv", ranges=wide, assay=(0.03, 0.03, 0, 0)))
    assert found.log_likelihood == pytest.approx(best.log_likelihood, abs=0.02)
    assert any("ranges came from the data: ke" in warning for warning in found.warnings)


def test_a_given_range_is_kept_and_an_assumed_assay_is_named():
    read = npsa.read_model("one_comp_iv", ranges={"V": (19, 21)}, data=bolus_study(6))
    assert (read.parameters[1].lower, read.parameters[1].upper) == (19, 21)
    assert any("`assay` sets it" in warning for warning in npsa.fit(bolus_study(6), "advan1").warnings)


def test_a_subset_fits_as_the_edited_file_would(tmp_path):
    study, plain = bolus_study(6).assign(outeq=1), model(ONE_COMPARTMENT)
    study.loc[study.time == 8, "outeq"] = 2
    subset = npsa.read_data(study, subjects="s0,s1,s2,s4", exclude=["s1"], outputs=[1])
    run = npsa.fit(subset, plain, out=tmp_path, report=False)
    assert run.theta.equals(npsa.fit(study[study.id.isin(["s0", "s2", "s4"]) & (study.outeq == 1)], plain).theta)
    assert npsa.exposure(tmp_path).id.tolist() == ["s0", "s2", "s4"]
    assert not npsa.check(study, plain, outputs=1).errors
    with pytest.raises(InputError, match="no subject 'S1'"):
        npsa.read_data(study, exclude="S1")


def test_a_dropped_sample_leaves_its_covariates():
    rows = data("id,time,dose,out,outeq,wt / 1,0,100,.,.,50 / 1,2,.,1,2,100 / 1,4,.,1,1,.")
    by_weight, point = model("#Pri / Ke,0,1 / #Cov / wt / #Out / Y(1)=X(1)/wt"), pd.DataFrame({"ke": [0]})
    kept = data(npsa.read_data(rows, outputs=1).content.decode())
    assert npsa.predict(kept, by_weight, point).pred.tolist() == [1]


def test_different_models_are_ranked_on_held_out_subjects(tmp_path):
    study = bolus_study(15).assign(noise=lambda rows: 1 + rows.index // 6 % 3)
    texts = {"true": ONE_COMPARTMENT, "false": f"{ONE_COMPARTMENT}/noise*2 / #Cov / noise"}
    for name, text in texts.items():
        npsa.fit(study, model(text), out=tmp_path / name, report=False)
    compared = npsa.compare(tmp_path / "false", tmp_path / "true", out=tmp_path / "both")
    assert compared.table[["run", "cv_verdict"]].to_numpy().tolist() == [["true", "best"], ["false", "worse"]]
    assert "+Y(1) = X(1)/V/noise*2" in (tmp_path / "both/report.html").read_text(encoding="utf-8")
    assert npsa.compare(tmp_path / "false", tmp_path / "true", folds=0).chosen is None
    assert "cv_log_likelihood" not in npsa.compare(tmp_path / "true", tmp_path / "true").table


def test_a_difference_is_judged_by_its_paired_standard_error():
    run, hardness = npsa.fit(bolus_study(3), model(ONE_COMPARTMENT)), np.arange(16) * -50.0
    swing = np.tile([1.0, -1], 8)
    losses = {"large": 0, "close": 0.5 + 3 * swing, "far": 2 + 5 * swing, "worse": 1 + 0.1 * swing}
    held_out = {name: pd.Series(hardness - loss) for name, loss in losses.items()}
    sizes = {name: ModelFeatures({}, 9 - k) for k, name in enumerate(losses)}
    compared = ComparedRuns(dict.fromkeys(losses, run), held_out, "smooth", sizes)
    table = compared.table.set_index("run").loc[list(losses)]
    assert table.cv_verdict.tolist() == ["best", "no clear difference", "no clear difference", "worse"]
    assert table.cv_se["close"] == pytest.approx(4 * np.std(3 * swing, ddof=1))
    assert compared.chosen == "close"


def test_repeated_flags_add_up_and_a_library_model_takes_the_chosen_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bolus_study(6).assign(outeq=lambda rows: 1 + (rows.time > 0.5)).to_csv("data.csv", index=False)
    words = "fit data.csv one_comp_iv --exclude s0 --exclude s1,s2 --outputs 2 --no-report --out run"
    application()(words.split(), standalone_mode=False)
    assert npsa.load("run").pred.groupby("id").size().to_dict() == {"s3": 4, "s4": 4, "s5": 4}
