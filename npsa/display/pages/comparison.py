"""A comparison's report.html."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.display.figures.comparison import comparison_figures
from npsa.display.pages.page import Picture, Section, document, fragment
from npsa.display.run_summary import facts, gap, is_sound, parameter_table

if TYPE_CHECKING:
    from npsa.api.comparison import Comparison

_TITLES = {
    "likelihood_vs_time": "Likelihood against time",
    "support_points": "Support points",
    "obs_vs_pred": "Observed and predicted",
}


def comparison_page(comparison: Comparison) -> str:
    results, sections = comparison.results, [_verdict(comparison)]
    for name, draw in comparison_figures(results).items():
        sections.append(Section(_TITLES[name], pictures=[Picture.of(name, draw)]))
    for name, result in results.items():
        sections.append(Section(f"Run {name}", facts=facts(result), tables=[parameter_table(result)]))
    return document(f"npsa: {len(results)} runs compared", sections)


def comparison_fragment(comparison: Comparison) -> str:
    return fragment([_verdict(comparison)])


def _verdict(comparison: Comparison) -> Section:
    name, (notes, warnings) = comparison.table["run"][0], comparison._remarks()
    best = comparison.results[name]
    words = f"{name} has the lowest AIC. {gap(best)}"
    if scores := comparison._cross_validated:
        words += f" {max(scores, key=scores.__getitem__)} has the highest cross-validated log-likelihood."
    return Section("Verdict", words, is_sound(best), " ".join(notes), tables=[comparison._shown()], warnings=warnings)
