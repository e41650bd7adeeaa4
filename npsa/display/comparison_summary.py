"""A comparison as plain text."""

from npsa.display.text import Table, figure, text_table, wrapped
from npsa.results.comparison import ComparedRuns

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


def summarise_comparison(compared: ComparedRuns) -> str:
    parts = [text_table(*comparison_table(compared)), footnote(compared), *map(wrapped, compared.warnings)]
    return "\n\n".join(filter(None, parts))


def comparison_table(compared: ComparedRuns) -> Table:
    table = compared.table
    columns = {key: shown for key, shown in _COLUMNS.items() if key in table}
    rows = [
        [
            row["run"],
            row["stop_reason"].replace("_", " "),
            *(figure(row[key], form) for key, (_, form) in columns.items()),
        ]
        for row in table.to_dict("records")
    ]
    return ["Run", "Stop", *(title for title, _ in columns.values())], rows


def footnote(compared: ComparedRuns) -> str:
    notes = []
    if "r2" in compared.table:
        notes.append("Bias, imprecision and R2 are of the first output's individual median predictions.")
    if compared.cross_validated:
        which = "smooth population" if compared.population == "smooth" else "support points"
        notes.append(f"Cross-val. is the log-likelihood of held-out subjects under the {which} of the others.")
    return "\n".join(notes)
