"""A comparison's report.html."""

import difflib

from npsa.display.comparison_summary import choice, comparison_table, footnote, shown_warnings
from npsa.display.figures.comparison import comparison_figures
from npsa.display.pages.page import Picture, Section, document, fragment
from npsa.display.run_summary import facts, gap, parameter_table
from npsa.results.comparison import ComparedRuns
from npsa.results.run import has_support_points, is_sound

_MOST_FILES = 4
_TITLES = {
    "likelihood_vs_time": "Likelihood against time",
    "support_points": "Support points",
    "obs_vs_pred": "Observed and predicted",
}


def comparison_page(comparison: ComparedRuns) -> str:
    results = comparison.runs
    figures = comparison_figures(comparison)
    sections = [_verdict(comparison)]
    if comparison.ranks_models:
        del figures["likelihood_vs_time"]  # it compares searches, and not models
        sections.append(Section("Held-out subjects", pictures=[Picture.of("held_out", figures.pop("held_out"))]))
    if len({each.words["Random parameters"] for each in comparison.features.values()}) > 1:
        figures.pop("support_points", None)  # one name can stand for different things in different structures
    if comparison.features:
        sections.append(_differences(comparison))
    sections += [Section(_TITLES[name], pictures=[Picture.of(name, draw)]) for name, draw in figures.items()]
    for name in comparison.table["run"]:
        sections.append(Section(f"Run {name}", facts=facts(results[name]), tables=[parameter_table(results[name])]))
    return document(f"npsa: {len(results)} {'models' if comparison.features else 'runs'} compared", sections)


def comparison_fragment(comparison: ComparedRuns) -> str:
    return fragment([_verdict(comparison)])


def _verdict(comparison: ComparedRuns) -> Section:
    name = comparison.leader if comparison.ranks_models else comparison.table["run"][0]
    best = comparison.runs[name]
    words = choice(comparison)
    if not words:
        words = f"{name} has the lowest AIC."
        if has_support_points(best):
            words += f" {gap(best)}"
        if scores := {key: each.sum() for key, each in comparison.held_out.items()}:
            words += f" {max(scores, key=scores.__getitem__)} has the highest cross-validated log-likelihood."
    tables = [comparison_table(comparison)]
    warnings = shown_warnings(comparison)
    return Section("Verdict", words, is_sound(best), footnote(comparison), tables=tables, warnings=warnings)


def _differences(comparison: ComparedRuns) -> Section:
    """The topics on which the models differ; and for a few models, the lines of their files that do."""
    first, *others = names = comparison.table["run"].tolist()
    words = {name: comparison.features[name].words for name in names}
    topics = [topic for topic in words[first] if len({each[topic] for each in words.values()}) > 1]
    table = ["Run", *topics], [[name, *(each[topic] for topic in topics)] for name, each in words.items()]
    files = {
        name: run._inputs["model.txt"].decode(errors="replace").splitlines() for name, run in comparison.runs.items()
    }
    changes = [
        "\n".join(difflib.unified_diff(files[first], files[name], first, name, n=1, lineterm=""))
        for name in (others if len(others) <= _MOST_FILES else [])
    ]
    note = f"Lines with - are in the model of {first} alone, and lines with + in the other's." if any(changes) else ""
    return Section("What differs", note=note, tables=[table] if topics else [], text="\n\n".join(filter(None, changes)))
