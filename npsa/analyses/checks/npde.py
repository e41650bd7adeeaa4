"""Normalised prediction distribution errors (NPDE), and tests of whether they are standard normal.

An observation's NPDE is the normal quantile of its rank among its replicates, which are its values in simulations of
the whole study. Under a right model the NPDE are independent, with a mean of 0 and a variance of 1.

`Replicates.rows` is a table of the measured observations `obs`, indexed from 0, where `outeq` is the output's number.
`Replicates.simulated` has a row for each simulation, and a column for each of those rows. A censored observation has
been given a random value beyond its limit, and no simulated value is censored.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from npsa.analyses.checks.bins import binned
from npsa.analyses.checks.replicates import Replicates
from npsa.likelihood.team import one_blas_thread
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note

# The column of each test's p-value, with words for the departure that it looks for.
_DEPARTURES = {
    "p_mean": "a mean other than 0",
    "p_variance": "a variance other than 1",
    "p_normal": "a shape that is not normal",
    "p_trend": "a trend in time",
    "p_after_dose": "a trend in the time after a dose",
}
_FALSE_ALARM_RATE = 0.01  # The chance that a right model is flagged. It is shared among all tests of all outputs.
_SIMULATIONS_PER_SAMPLE = 5  # With fewer, the covariance of a subject's samples cannot be estimated.
_FEWEST_TO_TEST = 8  # An output with fewer samples is not tested.
_MOST_FOR_SHAPIRO = 5000  # The Shapiro-Wilk p-value is not accurate for more values, so they are thinned.


def least_simulations(sample_count: int) -> int:
    """How many simulations the NPDE of a subject with this many samples need."""
    return _SIMULATIONS_PER_SAMPLE * sample_count


def npde(replicates: Replicates, rng: np.random.Generator, has_heavy_tails: bool = False) -> Floats:
    """The NPDE of each of the replicates' observation rows. `rng` breaks ties between ranks.

    Each subject's samples, of all outputs together, are decorrelated first. It raises InputError if there are too few
    simulations for that.

    If the residual error `has_heavy_tails`, the values are turned into normal scores before that. A few wild replicates
    would otherwise set the variances and hide the correlations, and a right model would often fail the tests.
    """
    errors = np.empty(len(replicates.rows))
    with one_blas_thread():
        for subject_id, subject_rows in replicates.rows.groupby("id", sort=False):
            needed = least_simulations(len(subject_rows))
            if len(replicates.simulated) < needed:
                raise InputError(
                    f"subject {subject_id} has {len(subject_rows)} samples, "
                    f"so NPDE needs `simulations={needed}` or more."
                )
            # The observations are treated just as the replicates are, so that under the model their ranks are uniform.
            values = np.vstack([subject_rows["obs"], replicates.simulated[:, subject_rows.index]])
            if has_heavy_tails:
                values = ndtri(stats.rankdata(values, axis=0) / (len(values) + 1))
            errors[subject_rows.index] = _normal_scores_of_first_row(_decorrelated(values), rng)
    return errors


def _decorrelated(values: Floats) -> Floats:
    """The values, transformed so that their columns are uncorrelated, each with a mean of 0 and a variance of 1."""
    row_count, column_count = values.shape
    standardised = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    correlations = standardised.T @ standardised / row_count
    # The small ridge keeps the matrix positive definite where a column is constant, or repeats another.
    cholesky_factor = np.linalg.cholesky(correlations + 1e-10 * np.eye(column_count))
    return solve_triangular(cholesky_factor, standardised.T, lower=True).T


def _normal_scores_of_first_row(values: Floats, rng: np.random.Generator) -> Floats:
    """For each column, the normal quantile of the first value's rank in it. Among ties that rank is drawn at random."""
    row_count, column_count = values.shape
    first = values[0]
    count_below = (values[1:] < first).sum(axis=0)
    count_equal = (values == first).sum(axis=0)  # This counts the first value itself.
    rank_among_equals = np.where(count_equal > 1, count_equal * rng.random(column_count), 0.5)
    return ndtri((count_below + rank_among_equals) / row_count)


def npde_tests(rows: pd.DataFrame, axis: str, most_bins: int) -> pd.DataFrame:
    """A row for each output, with the mean and the variance of its NPDE and the p-value of each test.

    `rows` has the NPDE in its column `npde`, and the time in the column that `axis` names. The test of a trend
    divides that time into at most `most_bins` bins.
    """
    table_rows = []
    for outeq, output_rows in rows.groupby("outeq"):
        table_rows.append(
            {
                "outeq": outeq,
                "n": len(output_rows),
                "mean": output_rows["npde"].to_numpy().mean(),
                "variance": output_rows["npde"].var(),
                **_p_values(output_rows, axis, most_bins),
            }
        )
    return pd.DataFrame(table_rows)


def _p_values(output_rows: pd.DataFrame, axis: str, most_bins: int) -> dict[str, float]:
    """The p-value of each test of one output's NPDE, by its column's name. It is NaN if the test cannot be made.

    The tests are a t test of the mean, a two-sided chi-squared test of the variance, the Shapiro-Wilk test of the
    shape, and a Kruskal-Wallis test between the bins of time. A wrong structure shows in the time after a dose, so that
    is tested too wherever it differs from the `axis`.
    """
    errors = output_rows["npde"].to_numpy()
    count = len(errors)
    p_values = dict.fromkeys(_DEPARTURES, np.nan)
    can_be_tested = count >= _FEWEST_TO_TEST and np.ptp(errors) > 0
    if not can_be_tested:
        return p_values

    p_values["p_mean"] = stats.ttest_1samp(errors, 0).pvalue

    chi_squared = stats.chi2(count - 1)
    sum_of_squares = count * errors.var()
    p_values["p_variance"] = 2 * min(chi_squared.cdf(sum_of_squares), chi_squared.sf(sum_of_squares))

    stride = count // _MOST_FOR_SHAPIRO + 1
    p_values["p_normal"] = stats.shapiro(errors[::stride]).pvalue

    p_values["p_trend"] = _p_of_trend(output_rows, axis, most_bins)
    if not output_rows["after_dose"].equals(output_rows[axis]):
        p_values["p_after_dose"] = _p_of_trend(output_rows, "after_dose", most_bins)
    return p_values


def _p_of_trend(output_rows: pd.DataFrame, axis: str, most_bins: int) -> float:
    bin_numbers = binned(output_rows[axis].to_numpy(), most_bins)
    errors_by_bin = [bin_errors for _, bin_errors in output_rows.groupby(bin_numbers)["npde"]]
    if len(errors_by_bin) < 2:
        return np.nan
    return float(stats.kruskal(*errors_by_bin).pvalue)


def misfit_warnings(tests: pd.DataFrame) -> list[str]:
    """A warning for each output in the table of `npde_tests` that fails a test, after Bonferroni's correction."""
    test_count = len(tests) * (len(_DEPARTURES) - 1) + tests["p_after_dose"].count()
    significance_level = _FALSE_ALARM_RATE / test_count
    warnings: list[str] = []
    for row in tests.to_dict("records"):
        departures = [words for column, words in _DEPARTURES.items() if row[column] < significance_level]
        if departures:
            text = (
                f"The model does not describe output {row['outeq']}: its NPDE have {', and '.join(departures)}. "
                "Look at the figures, and reconsider the structure or the error model."
            )
            warnings.append(Note(text, Kind.MISFIT))
    return warnings
