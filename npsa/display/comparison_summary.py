"""A comparison as plain text."""

from npsa.display.text import Table, figure, paragraph, text_table, with_messages
from npsa.results.comparison import ComparedRuns
from npsa.results.run import has_support_points
from pkmodels.errors import listing
from pkmodels.notes import Kind, kind_of

# column: (its title, its format). Those that a comparison lacks are left out.
_COLUMNS = {
    "log_likelihood": ("Log-lik.", ".4f"),
    "cv_log_likelihood": ("Cross-val.", ".2f"),
    "d_bound": ("Bound", ".4f"),
    "aic": ("AIC", ".2f"),
    "bic": ("BIC", ".2f"),
    "support_points": ("Points", "d"),
    "seconds": ("Seconds", ".1f"),
    "model_evaluations": ("Evaluations", ",d"),
    "bias": ("Bias %", ".2f"),
    "imprecision": ("Impr. %", ".2f"),
    "r2": ("R2", ".3f"),
}
_MANY = 4
_FOR_MODELS = {
    "cv_log_likelihood": ("Held-out", ".2f"),
    "cv_difference": ("Difference", ".2f"),
    "cv_se": ("SE", ".2f"),
    "log_likelihood": ("Fitted", ".2f"),
    "d_bound": ("Bound", ".4f"),
    "aic": ("Pmetrics' AIC", ".2f"),
}


def summarise_comparison(compared: ComparedRuns) -> str:
    parts = [text_table(*comparison_table(compared)), paragraph(choice(compared)), footnote(compared)]
    return with_messages(parts, shown_warnings(compared))


def comparison_table(compared: ComparedRuns) -> Table:
    table = compared.table
    of_models = compared.ranks_models
    columns = {key: shown for key, shown in (_FOR_MODELS if of_models else _COLUMNS).items() if key in table}
    if not _has_any_support_points(compared):
        columns = {key: shown for key, shown in columns.items() if key not in ("d_bound", "support_points")}
        columns["aic"] = _COLUMNS["aic"]
    words = table["cv_verdict"].fillna("not ranked") if of_models else table["stop_reason"].str.replace("_", " ")
    rows = [
        [row["run"], word, *(figure(row[key], form) for key, (_, form) in columns.items())]
        for row, word in zip(table.to_dict("records"), words, strict=True)
    ]
    return ["Run", "Verdict" if of_models else "Stop", *(title for title, _ in columns.values())], rows


def _has_any_support_points(compared: ComparedRuns) -> bool:
    return any(map(has_support_points, compared.runs.values()))


def choice(compared: ComparedRuns) -> str:
    """Which model to take, and why."""
    if not compared.ranks_models:
        return ""
    chosen = compared.chosen
    if chosen is None:
        return (
            f"No model passes the check of sense, so none is chosen. {compared.leader} would be otherwise: see its "
            "warnings, check the data, and write a model of your own."
        )
    best = compared.contenders[0]
    if len(compared.contenders) == 1:
        reason = "was ranked" if len(compared.held_out) == 1 else "passes the check of sense"
        return f"{best} is chosen, since no other model {reason}."
    verdicts = compared.table["cv_verdict"]
    opening = f"{best} predicts held-out subjects"
    if (verdicts == "implausible").any():
        opening = f"Of the models that pass the check of sense, {opening}"
    ties = (verdicts == "no clear difference").sum()
    if not ties:
        return f"{opening} clearly best."
    sentences = [f"{opening} best, with no clear difference from {ties} other(s)."]
    if chosen == best:
        sentences.append("It is chosen, since none is simpler without being clearly worse.")
    elif compared.features[chosen].size == compared.features[best].size:
        sentences.append(f"{chosen} is as simple, more usual and not clearly worse, so it is chosen.")
    else:
        sentences.append(f"{chosen} is simpler and not clearly worse, so it is chosen.")
    for name in compared.table["run"][verdicts == "no clear difference"]:
        if compared.features[name].size < compared.features[chosen].size:
            sentences.append(f"{name} is clearly worse than {compared.beaten_by(name)}.")
    return " ".join(sentences)


def shown_warnings(compared: ComparedRuns) -> list[str]:
    """Among many models, the ranges of those that were not chosen would bury the rest."""
    if len(compared.runs) <= _MANY or (chosen := compared.chosen) is None:
        return compared.warnings
    own = tuple(compared.runs[chosen].warnings)
    return [each for each in compared.warnings if kind_of(each) not in (Kind.RANGE, Kind.SEARCH) or each.endswith(own)]


def footnote(compared: ComparedRuns) -> str:
    return f"{_about_the_columns(compared)}\n{paragraph(_about_the_sd(compared))}".strip()


def _about_the_sd(compared: ComparedRuns) -> str:
    names: dict[str, list[str]] = {}
    for name, run in compared.runs.items():
        if "sd_from" in run.settings:  # A likelihood that is a Python function has none.
            names.setdefault(run.settings["sd_from"], []).append(name)
    if not names:
        return ""
    sources = list(names)
    if len(names) > 1:
        sources = [f"{source} in {listing(own)}" for source, own in names.items()]
    sentence = f"The SD of the residual error is taken from the {', and from the '.join(sources)}."
    if compared.held_out and compared.population != "support" and _has_any_support_points(compared):
        sentence += (
            " That is in the fits. The held-out scores are of smooth populations, which may choose another error."
        )
    return sentence


def _about_the_columns(compared: ComparedRuns) -> str:
    if compared.ranks_models:
        text = (
            "Held-out is the log-likelihood of subjects that a fit has not seen, and SE is the standard error of the "
            "difference from the best. A difference is clear if it is over 4 and over two standard errors."
        )
        if _has_any_support_points(compared):
            text += (
                " Fitted and Pmetrics' AIC favour larger models: the AIC counts neither support points nor fixed "
                "effects."
            )
        return paragraph(text)
    notes = []
    if "r2" in compared.table:
        notes.append("Bias, imprecision and R2 are of the first output's individual median predictions.")
    if compared.held_out:
        which = "smooth population" if compared.population == "smooth" else "support points"
        notes.append(f"Cross-val. is the log-likelihood of held-out subjects under the {which} of the others.")
    return "\n".join(notes)
