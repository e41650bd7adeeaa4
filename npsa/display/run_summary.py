"""The closing summary, as plain text."""

import math
import textwrap

from npsa.display.imported import beside_pmetrics
from npsa.display.text import Table, fact_list, figure, paragraph, text_table, with_messages
from npsa.display.within_subjects import (
    findings,
    has_own_two_parts,
    replaced_assay_notes,
    variation_tables,
)
from npsa.display.wording import worded
from npsa.results.error_words import error_description, proportional_cv
from npsa.results.run import (
    Run,
    disagrees_with_pmetrics,
    has_support_points,
    has_suspect_rows,
    is_at_start,
    is_implausible,
    misses_subjects,
)
from npsa.results.smooth import Smooth, kept_smooth
from npsa.results.smooth_misfit import is_smooth_implausible, misfit_warnings

_VERDICTS = {
    "converged": "Converged.",
    "max_cycles": "NOT converged: the cycle limit was reached. Raise `max_cycles`.",
    "max_time": "NOT converged: `max_time` was reached. Go on with `resume=True`.",
    "interrupted": "NOT converged: it was interrupted. Go on with `resume=True`.",
    "solver_disagreement": "NOT converged: CVODE disagrees with the search. Try `solver='cvode'`.",
    "not_fitted": "Given points and weights; nothing was fitted.",
}
_NOT_YET = "These are the support points. For new patients, `npsa population` gives the smooth population."
_HIGH_SHRINKAGE = 0.5


def summarise(result: Run) -> str:
    smooth = kept_smooth(result)
    parts = [fact_list(facts(result))]
    if "pmetrics" in result.settings:
        tables, sentences = beside_pmetrics(result)
        parts += [text_table(*tables[0]), textwrap.fill(worded(sentences), 100, break_on_hyphens=False)]
        parts += [text_table(*table) for table in tables[1:]]
    parts.append(population_text(result, smooth))
    if not result.agreement.empty:
        parts.append(text_table(*agreement_table(result)))
    messages = list(result.warnings)
    if smooth:
        messages += [*smooth.warnings, *misfit_warnings(smooth), *replaced_assay_notes(result, smooth)]
    return with_messages(parts, list(dict.fromkeys(messages)))


def population_text(result: Run, smooth: Smooth | None) -> str:
    if smooth is None:
        later = [] if result.pred.empty or result.method == "evaluate" else [_NOT_YET]
        return "\n\n".join([text_table(*parameter_table(result)), *later])
    tables = [text_table(*table) for table in population_tables(result, smooth)]
    within = [paragraph(findings(result, smooth)), *(text_table(*table) for table in variation_tables(result, smooth))]
    return "\n\n".join([textwrap.fill(which_answers_what(result), 100), *tables, *within])


def which_answers_what(result: Run) -> str:
    """What a run's two populations are. Only points that were fitted here can be called the best fit."""
    if not has_support_points(result):
        return "This is the smooth population. It describes these subjects, and serves forecasts and doses too."
    if result.method == "import":
        points = "those of Pmetrics' run"
    elif result.method == "evaluate":
        points = "those that were given"
    else:
        points = "the best fit to these subjects"
    return (
        f"The support points are {points}; the smooth population describes the next patient, "
        "and is the one for forecasts, doses and simulations."
    )


def population_tables(result: Run, smooth: Smooth) -> list[Table]:
    """The run's populations, and the smooth one's groups if it has several."""
    if not has_support_points(result):
        return smooth_population_tables(smooth)
    return [two_fits_table(result, smooth), _two_parameter_tables(result, smooth), *_group_tables(smooth)]


def smooth_population_tables(smooth: Smooth) -> list[Table]:
    """The smooth population's parameters, and its groups if it has several."""
    return [_smooth_parameter_table(smooth), *_group_tables(smooth)]


def _group_tables(smooth: Smooth) -> list[Table]:
    if len(smooth.groups) < 2:
        return []
    rows = [[f"{group:.0f}", f"{share:.0%}", *map(figure, rest)] for group, share, *rest in smooth.groups.to_numpy()]
    return [(["Group", "Share", *(f"Median {name}" for name in smooth.groups.columns[2:])], rows)]


def _smooth_parameter_table(smooth: Smooth) -> Table:
    rows = []
    for own in smooth.parameters.to_dict("records"):
        name = own["parameter"]
        rows.append(
            [
                name,
                figure(own["median"]),
                _interval_words(smooth, "median", name),
                figure(100 * own["cv"], ".0f", "%"),
                f"{own['p05']:.3g} to {own['p95']:.3g}",
                figure(100 * own["shrinkage"], ".0f", "%"),
            ]
        )
    for name, value in smooth.fixed.items():
        rows.append([name, figure(value), _interval_words(smooth, "fixed effect", name), "-", "-", "-"])
    return ["Parameter", "Median", "95% interval", "CV", "5% to 95% of subjects", "Shrinkage"], rows


def _interval_words(smooth: Smooth, kind: str, name: str) -> str:
    if smooth.uncertainty is None:
        return "-"
    interval = smooth.uncertainty.of(kind, name)
    return f"{interval.low:.3g} to {interval.high:.3g}"


def two_fits_table(result: Run, smooth: Smooth) -> Table:
    """The likelihood, the residual error and the fixed effects of the support points and of the smooth population."""
    fit = [
        [
            "Log-likelihood",
            f"{result.log_likelihood:.2f}",
            f"{smooth.log_likelihood:.2f} (Monte Carlo error {smooth.monte_carlo_error:.2f})",
        ],
        ["Made of", f"{len(result.theta)} points", f"{len(smooth.groups)} group(s)"],
    ]
    for output in range(len(result.gamma)):
        fit += _error_rows(result, smooth, output)
    fit += [[name, figure(value), figure(smooth.fixed[name])] for name, value in result.fixed.items()]
    return ["", "Support points", "Smooth population"], fit


def _two_parameter_tables(result: Run, smooth: Smooth) -> Table:
    """The parameters of the support points and of the smooth population, side by side."""
    header = ["Parameter", "Points: mean", "SD", "median", "Smooth: mean", "SD", "median", "5% to 95%", "Shrinkage"]
    rows = [
        [
            str(name),
            *(figure(each[moment]) for each in (points, own) for moment in ("mean", "sd", "median")),
            f"{own['p05']:.3g} to {own['p95']:.3g}",
            figure(100 * own["shrinkage"], ".0f", "%"),
        ]
        for (name, points), own in zip(result.parameters.iterrows(), smooth.parameters.to_dict("records"), strict=True)
    ]
    return header, rows


def _error_rows(result: Run, smooth: Smooth, output: int) -> list[list[str]]:
    """An output's gamma and lambda in both populations. Two parts that only the smooth one has get their own rows."""
    number = "" if len(result.gamma) == 1 else f" {output + 1}"
    has_two_parts = has_own_two_parts(result, smooth, output)
    rows = []
    for kind, of_run, own in (("Gamma", result.gamma, smooth.gamma), ("Lambda", result.lambda_, smooth.lambda_)):
        if of_run[output] is not None:
            rows.append([f"{kind}{number}", _cell(of_run[output]), _cell(None if has_two_parts else own[output])])
    if has_two_parts and smooth.error is not None:
        rows.append([f"Proportional error{number}", "-", f"{proportional_cv(smooth.error, output):.1%}"])
        rows.append([f"Additive error{number}", "-", _cell(smooth.lambda_[output])])
    return rows


def _cell(value: float | None) -> str:
    return "-" if value is None else figure(value)


def shrinkage_notes(smooth: Smooth) -> list[str]:
    shrinkage = zip(smooth.parameters["parameter"], smooth.parameters["shrinkage"], strict=True)
    if high := [f"{name} ({value:.0%})" for name, value in shrinkage if value > _HIGH_SHRINKAGE]:
        return [
            f"Shrinkage is high for {', '.join(high)}: individual estimates come more from the population than from "
            "the subjects' own samples."
        ]
    return []


def verdict(result: Run) -> str:
    suspect = " BUT some data look mistyped: check the rows that the warnings name." if has_suspect_rows(result) else ""
    misread = " BUT Pmetrics' run may have been misread: see the warnings." if disagrees_with_pmetrics(result) else ""
    return _stop(result) + suspect + misread + _lack_of_sense(result)


def _lack_of_sense(result: Run) -> str:
    if is_implausible(result):
        return " BUT the fit fails the check of sense: see the warnings."
    if is_smooth_implausible(kept_smooth(result)):
        return " BUT its smooth population fails the check of sense: see the warnings."
    if misses_subjects(result):
        return " BUT it cannot follow some subjects: see the warnings."
    return ""


def _stop(result: Run) -> str:
    if result.converged and result.method != "hybrid" and has_support_points(result):
        return "Converged by its own rule; the bound says how far that may be from the maximum."
    if result.method == "evaluate" and result.stop_reason != "not_fitted":
        return "Given points and weights; their scoring was stopped before it was complete."
    if result.method == "import":
        stopped = "" if result.stop_reason == "not_fitted" else " Their scoring was stopped before it was complete."
        return f"Pmetrics' points and weights, as they are.{stopped}"
    return _VERDICTS[result.stop_reason]


def gap(result: Run) -> str:
    if math.isinf(result.d_bound):
        return "The log-likelihood left to gain is not known."
    return f"The log-likelihood left to gain is estimated at under {math.ceil(1e4 * result.d_bound + 1e-9) / 1e4:.4f}."


def _error_facts(result: Run) -> list[tuple[str, str]]:
    """The distribution of the residual error unless it is normal, and each gamma and lambda."""
    settings = result.settings
    facts = []
    if "error_distribution" in settings:
        facts.append(("Residual error", settings["error_distribution"]))
    estimated = settings.get("error_estimated_by_output", [settings.get("error_estimated")])
    for k, (is_free, gamma, lambda_) in enumerate(zip(estimated, result.gamma, result.lambda_, strict=False)):
        number = "" if len(estimated) == 1 else f" {k + 1}"
        kind, value = ("Lambda", lambda_) if gamma is None else ("Gamma", gamma)
        how = f"{_origin_of(result, value, is_free)}; SD from the {settings['sd_from']}"
        facts.append((f"{kind}{number}", f"{value:.5g}  ({how})"))
        if gamma is not None and lambda_ is not None:
            how = _origin_of(result, lambda_, settings["lambda_estimated_by_output"][k])
            facts.append((f"Lambda{number}", f"{lambda_:.5g}  ({how})"))
    return facts


def _origin_of(result: Run, value: float | None, is_free: bool) -> str:
    """Where the value of a gamma or a lambda came from."""
    if not is_free:
        return "fixed"
    if result.method == "import":
        theirs = result.settings["pmetrics"]
        was_estimated = theirs.get("error_estimated", theirs["cycles"] > 0)
        return "estimated by Pmetrics" if was_estimated else "still the starting value"
    return "still the starting value" if is_at_start(result, value) else "estimated"


def _facts_of_support_points(result: Run) -> list[tuple[str, str]]:
    bound = f"{result.d_bound:.4f}" if math.isfinite(result.d_bound) else "not known"
    facts = [
        ("Log-likelihood", f"{result.log_likelihood:.4f}  (-2LL {-2 * result.log_likelihood:.4f})"),
        ("Bound", f"{bound}  (an estimate of the log-likelihood left to gain)"),
        ("AIC, BIC", f"{result.aic:.2f}, {result.bic:.2f}  (as in Pmetrics 3)"),
        ("Support points", str(len(result.theta))),
        *_error_facts(result),
    ]
    for name, value in result.fixed.items():
        lower, upper = result.settings["ranges"][name]
        origin = "still the starting value; " if is_at_start(result, value) else ""
        facts.append(("Fixed effect", f"{name} = {value:.5g}  ({origin}range {lower:g} to {upper:g})"))
    return facts


def _facts_of_smooth_population(result: Run) -> list[tuple[str, str]]:
    smooth = kept_smooth(result)
    assert smooth is not None
    assert smooth.error is not None
    details = f"-2LL {-2 * result.log_likelihood:.2f}; Monte Carlo error {smooth.monte_carlo_error:.2f}"
    return [
        ("Log-likelihood", f"{result.log_likelihood:.2f}  ({details})"),
        ("AIC, BIC", f"{result.aic:.1f}, {result.bic:.1f}  (not comparable with a nonparametric fit's)"),
        ("Residual error", error_description(smooth.error)),
    ]


def facts(result: Run) -> list[tuple[str, str]]:
    settings = result.settings
    pred = result.pred
    observations = "" if pred.empty else f", {pred['obs'].count()} observations"
    facts = [
        ("Data", f"{settings['data']}: {result.posterior['id'].nunique()} subjects{observations}"),
        ("Model", settings["model"]),
        ("Method", f"{result.method}, {result.seconds:.1f} s. {verdict(result)}"),
    ]
    facts += _facts_of_support_points(result) if has_support_points(result) else _facts_of_smooth_population(result)
    if result.solver_disagreement is not None:
        handed = f"; it took over {result.cvode_handovers:,} solves" if result.cvode_handovers else ""
        version = result.versions.get("CVODE", "")
        moved = f"moved the log-likelihood by {result.solver_disagreement:.1e}{handed}"
        moved += f" (SUNDIALS {version})" if "system" in version else ""
        facts.append(("SciPy check" if version == "none" else "CVODE check", moved))
    return facts


def parameter_table(result: Run) -> Table:
    return ["Parameter", "Mean", "SD", "CV", "Median", "Range"], [
        [
            name,
            figure(p["mean"]),
            figure(p["sd"]),
            figure(100 * p["cv"], ".0f", "%"),
            figure(p["median"]),
            f"{p['lower']:g} to {p['upper']:g}",
        ]
        for name, p in result.parameters.iterrows()
    ]


def agreement_table(result: Run) -> Table:
    return ["Median predictions", "Bias", "Imprecision", "R2", "Slope", "Intercept"], [
        [
            f"{result._labels.name(row.outeq)}, {row.kind}",
            *(figure(value, ".2f", "%") for value in (row.bias, row.imprecision)),
            *(figure(value, ".3f") for value in (row.r2, row.slope)),
            figure(row.intercept, ".3g"),
        ]
        for row in result.agreement.itertuples()
    ]
