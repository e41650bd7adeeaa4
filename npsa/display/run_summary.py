"""The closing summary, as plain text."""

import math

from npsa.display.text import Table, fact_list, figure, text_table, wrapped
from npsa.results.run import Run, has_suspect_rows, is_at_start

_VERDICTS = {
    "converged": "Converged.",
    "max_cycles": "NOT converged: the cycle limit was reached. Raise --max-cycles.",
    "max_time": "NOT converged: --max-time was reached. Go on with --resume.",
    "interrupted": "NOT converged: it was interrupted. Go on with --resume.",
    "solver_disagreement": "NOT converged: CVODE disagrees with the search. Try --solver cvode.",
    "not_fitted": "Given points and weights; nothing was fitted.",
}


def summarise(result: Run) -> str:
    tables = [parameter_table(result)]
    if not result.agreement.empty:
        tables.append(agreement_table(result))
    return "\n\n".join(
        [fact_list(facts(result)), *(text_table(*table) for table in tables), *map(wrapped, result.warnings)]
    )


def verdict(result: Run) -> str:
    suspect = " BUT some data look mistyped: check the rows that the warnings name." if has_suspect_rows(result) else ""
    return _stop(result) + suspect


def _stop(result: Run) -> str:
    if result.converged and result.method != "hybrid":
        return "Converged by its own rule; the bound says how far that may be from the maximum."
    if result.method == "evaluate" and result.stop_reason != "not_fitted":
        return "Given points and weights; their scoring was stopped before it was complete."
    return _VERDICTS[result.stop_reason]


def gap(result: Run) -> str:
    if math.isinf(result.d_bound):
        return "The log-likelihood left to gain is not known."
    return f"The log-likelihood left to gain is estimated at under {math.ceil(1e4 * result.d_bound + 1e-9) / 1e4:.4f}."


def facts(result: Run) -> list[tuple[str, str]]:
    settings, pred = result.settings, result.pred
    observations = "" if pred.empty else f", {pred['obs'].count()} observations"
    bound = f"{result.d_bound:.4f}" if math.isfinite(result.d_bound) else "not known"
    facts = [
        ("Data", f"{settings['data']}: {result.posterior['id'].nunique()} subjects{observations}"),
        ("Model", settings["model"]),
        ("Method", f"{result.method}, {result.seconds:.1f} s. {verdict(result)}"),
        ("Log-likelihood", f"{result.log_likelihood:.4f}  (-2LL {-2 * result.log_likelihood:.4f})"),
        ("Bound", f"{bound}  (an estimate of the log-likelihood left to gain)"),
        ("AIC, BIC", f"{result.aic:.2f}, {result.bic:.2f}  (as in Pmetrics 3)"),
        ("Support points", str(len(result.theta))),
    ]
    estimated = settings.get("error_estimated_by_output", [settings.get("error_estimated")])
    for number, (free, gamma, lambda_) in enumerate(
        zip(estimated, result.gamma, result.lambda_, strict=False), start=1
    ):
        kind, value = ("Lambda", lambda_) if gamma is None else ("Gamma", gamma)
        origin = "fixed" if not free else "still the starting value" if is_at_start(result, value) else "estimated"
        how = f"{origin}; SD from the {settings['sd_from']}"
        facts.append((kind if len(estimated) == 1 else f"{kind} {number}", f"{value:.5g}  ({how})"))
    for name, value in result.fixed.items():
        lower, upper = settings["ranges"][name]
        origin = "still the starting value; " if is_at_start(result, value) else ""
        facts.append(("Fixed effect", f"{name} = {value:.5g}  ({origin}range {lower:g} to {upper:g})"))
    if result.solver_disagreement is not None:
        handed = f"; it took over {result.cvode_handovers:,} stiff or failing solves" if result.cvode_handovers else ""
        facts.append(("CVODE check", f"moved the log-likelihood by {result.solver_disagreement:.1e}{handed}"))
    return facts


def parameter_table(result: Run) -> Table:
    return ["Parameter", "Mean", "SD", "CV", "Median", "Shrinkage", "Range"], [
        [
            name,
            figure(p["mean"]),
            figure(p["sd"]),
            figure(100 * p["cv"], ".0f", "%"),
            figure(p["median"]),
            figure(100 * p["shrinkage"], ".0f", "%"),
            f"{p['lower']:g} to {p['upper']:g}",
        ]
        for name, p in result.parameters.iterrows()
    ]


def agreement_table(result: Run) -> Table:
    return ["Median predictions", "Bias", "Imprecision", "R2", "Slope", "Intercept"], [
        [
            f"Output {row.outeq}, {row.kind}",
            *(figure(value, ".2f", "%") for value in (row.bias, row.imprecision)),
            *(figure(value, ".3f") for value in (row.r2, row.slope)),
            figure(row.intercept, ".3g"),
        ]
        for row in result.agreement.itertuples()
    ]
