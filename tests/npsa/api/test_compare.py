import pandas as pd
import pytest
from matplotlib import pyplot

import npsa

from helpers import ONE_COMPARTMENT, bolus_study, model

STUDY = bolus_study(6)
ESTIMATED = f"{ONE_COMPARTMENT} / #Err / G=4 / 0.1, 0.1, 0, 0"


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    methods = ["hybrid", npsa.NPAG(max_cycles=2), npsa.NPAG(max_cycles=9)]
    return npsa.compare(STUDY, model(ESTIMATED), out=out, methods=methods), out


def test_each_method_is_fitted_into_its_folder_and_ranked(compared):
    comparison, out = compared
    table = pd.read_csv(out / "comparison.csv")
    assert table.run.tolist() == ["hybrid", "npag-2", "npag"]
    for row in table.itertuples():
        run = npsa.load(out / row.run)
        individual = run.agreement.set_index("kind").loc["individual"]
        assert (row.log_likelihood, row.d_bound, row.aic, row.support_points, row.bias, row.r2) == pytest.approx(
            (run.log_likelihood, run.d_bound, run.aic, len(run.theta), individual.bias, individual.r2)
        )
        assert f"{row.log_likelihood:.4f}" in comparison.summary()
    assert {path.name for path in out.glob("*.png")} == {
        "likelihood_vs_time.png",
        "support_points.png",
        "obs_vs_pred.png",
    }
    with pytest.raises(npsa.InputError, match="already holds"):
        npsa.compare(STUDY, model(ESTIMATED), out=out)


def test_the_figures_show_every_run(compared):
    comparison, _ = compared
    [support] = comparison.plot_support()
    assert [len(points.get_offsets()) for points in support.collections] == [
        len(r.theta) for r in comparison.results.values()
    ]
    assert len(comparison.plot_obs_vs_pred()) == 6
    assert len(comparison.plot_likelihood().lines) == 6
    pyplot.close("all")


def test_runs_of_other_models_and_bare_points_can_join(compared, tmp_path):
    comparison, out = compared
    best = comparison.results["hybrid"]
    reordered = pd.concat([rows for _, rows in STUDY.groupby("id")][::-1]).assign(wt=70)
    npsa.fit(reordered, model("#Pri / Ke, 0.01, 1 / V, 10 / #Out / Y(1) = X(1)/V"), out=tmp_path / "$x^$", report=False)
    best.theta.rename(columns={"ke": "Ke", "v": "V"}).to_csv(tmp_path / "theta.csv", index=False)
    joined = npsa.compare(tmp_path / "$x^$", out / "hybrid", tmp_path / "theta.csv", out=tmp_path / "out")
    assert list(joined.results) == ["$x^$", "hybrid", "theta.csv"]
    assert joined.results["theta.csv"].log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
    assert len(list((tmp_path / "out").glob("*.png"))) == 4


@pytest.mark.parametrize("column", ["out", "dose", "time"])
def test_runs_on_different_data_are_not_ranked(compared, column):
    other = npsa.fit(STUDY.assign(**{column: STUDY[column] * (1 + (STUDY.id == "s2") / 100)}), model(ONE_COMPARTMENT))
    with pytest.raises(npsa.InputError, match=r"different data \(first at subject s2\)"):
        npsa.compare(compared[0].results["hybrid"], other)
