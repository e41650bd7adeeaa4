"""A comparison's report.html."""

from npsa.display.comparison_summary import comparison_table, footnote
from npsa.display.figures.comparison import comparison_figures
from npsa.display.pages.page import Picture, Section, document, fragment
from npsa.display.run_summary import facts, gap, parameter_table
from npsa.results.comparison import ComparedRuns
from npsa.results.run import is_sound

_TITLES = {
    "likelihood_vs_time": "Likelihood against time",
    "support_points": "Support points",
    "obs_vs_pred": "Observed and predicted",
}


def comparison_page(comparison: ComparedRuns) -> str:
    results, sections = comparison.runs, [_verdict(comparison)]
    for name, draw in comparison_figures(results).items():
        sections.append(Section(_TITLES[name], pictures=[Picture.of(name, draw)]))
    for name, result in results.items():
        sections.append(Section(f"Run {name}", facts=facts(result), tables=[parameter_table(result)]))
    return document(f"npsa: {len(results)} runs compared", sections)


def comparison_fragment(comparison: ComparedRuns) -> str:
    return fragment([_verdict(comparison)])


def _verdict(comparison: ComparedRuns) -> Section:
    name = comparison.table["run"][0]
    best = comparison.runs[name]
    words = f"{name} has the lowest AIC. {gap(best)}"
    if scores := comparison.cross_validated:
        words += f" {max(scores, key=scores.__getitem__)} has the highest cross-validated log-likelihood."
    return Section(
        "Verdict",
        words,
        is_sound(best),
        footnote(comparison),
        tables=[comparison_table(comparison)],
        warnings=comparison.warnings,
    )
