"""A search for a structure, as text and as a page: each decision with its evidence, and then the final model.

The `final` run is the full fit of the chosen structure, with its covariates if those were sought. The `analyses` are
the search for those and the final run's tables, by the names of their folders.
"""

from collections.abc import Mapping

from npsa.display.analyses import Shown
from npsa.display.comparison_summary import choice, comparison_table, footnote, shown_warnings
from npsa.display.figures.comparison import comparison_figures
from npsa.display.pages.page import Picture, Section, document
from npsa.display.run_summary import facts, population_text, smooth_population_tables
from npsa.display.text import Table, figure, paragraph, text_table, with_messages
from npsa.results.comparison import ComparedRuns, Decision
from npsa.results.comparison_folder import COVARIATES, TABLES
from npsa.results.run import Run, is_sound
from npsa.results.smooth import kept_smooth
from pkmodels.notes import Kind, kind_of

_DOUBTS_OF_THE_RANKING = (Kind.COMPARISON, Kind.NOT_CONVERGED, Kind.SOLVER)
_ABOUT_DECISIONS = (
    "Each step changes one part of the model that leads so far. Gain is the change in the log-likelihood of held-out "
    "subjects, and SE is its standard error. The simplest model that no other clearly beats is taken."
)


def summarise_search(compared: ComparedRuns, final: Run | None, analyses: Mapping[str, Shown]) -> str:
    steps = [paragraph(_outcome(decision), "  ") for decision in _decisions(compared)]
    parts = ["\n".join(steps), text_table(*comparison_table(compared)), paragraph(choice(compared)), footnote(compared)]
    if COVARIATES in analyses:
        parts.append(_covariates_text(analyses[COVARIATES]))
    if TABLES in analyses:
        parts.append(analyses[TABLES].text)
    elif final is not None:
        parts.append(f"The full fit of {compared.chosen}:")
        parts.append(population_text(final, kept_smooth(final)))
    return with_messages(parts, _messages(compared, final, analyses))


def search_page(compared: ComparedRuns, final: Run | None, analyses: Mapping[str, Shown]) -> str:
    figures = comparison_figures(compared)
    sections = [search_verdict(compared, final, analyses)]
    for number, decision in enumerate(_decisions(compared), start=1):
        sections.append(_decision_section(compared, decision, number))
    sections.append(Section("Held-out subjects", pictures=[Picture.of("held_out", figures["held_out"])]))
    if COVARIATES in analyses:
        found = analyses[COVARIATES]
        pictures = [Picture.of(name, draw) for name, draw in found.figures.items()]
        sections.append(Section("Covariates", text=_covariates_text(found), pictures=pictures))
    if final is not None and TABLES in analyses:
        sections.append(Section("Final model", facts=facts(final), text=analyses[TABLES].text))
    elif final is not None:
        sections.append(Section("Final model", facts=facts(final), tables=_estimates(final)))
    for name in compared.table["run"]:
        sections.append(Section(f"Run {name}", tables=_estimates(compared.runs[name])))
    return document("npsa: the choice of a model", sections)


def search_verdict(compared: ComparedRuns, final: Run | None, analyses: Mapping[str, Shown]) -> Section:
    words = choice(compared)
    if COVARIATES in analyses:
        words += f" {_covariates_sentence(analyses[COVARIATES])}"
    sound = final is not None and is_sound(final)
    if final is not None and not sound:
        words += " BUT the final fit is not sound: see the warnings."
    elif compared.search is not None and compared.search.have_covariates_failed:
        sound = False
        words += " BUT the search for covariates failed: see the warnings."
    tables = [comparison_table(compared)]
    warnings = _messages(compared, final, analyses)
    return Section("Verdict", words, sound, footnote(compared), tables=tables, warnings=warnings)


def _estimates(run: Run) -> list[Table]:
    smooth = kept_smooth(run)
    assert smooth is not None, "every run of a search has its smooth population"
    return smooth_population_tables(smooth)


def _decisions(compared: ComparedRuns) -> tuple[Decision, ...]:
    return () if compared.search is None else compared.search.decisions


def _outcome(decision: Decision) -> str:
    if decision.taken == decision.start:
        return f"{decision.topic}: {decision.start} stays."
    return f"{decision.topic}: {decision.taken} takes the place of {decision.start}."


def _decision_section(compared: ComparedRuns, decision: Decision, number: int) -> Section:
    """A step with its evidence, which includes the reasons why any candidate fails the check of sense."""
    newly_fitted = [decision.start, *decision.tried] if number == 1 else decision.tried
    reasons = []
    for name in newly_fitted:
        own = compared.runs[name].warnings if name in compared.runs else []
        reasons += [f"({name}) {warning}" for warning in own if kind_of(warning) == Kind.IMPLAUSIBLE]
    note = f"{_outcome(decision)} {_ABOUT_DECISIONS}" if number == 1 else _outcome(decision)
    title = f"Step {number}: {decision.topic.lower()}"
    return Section(title, note=note, tables=[_evidence(compared, decision)], warnings=reasons)


def _evidence(compared: ComparedRuns, decision: Decision) -> Table:
    rows = []
    for name in dict.fromkeys([decision.start, *decision.tried, decision.taken]):
        if name not in compared.held_out:
            rows.append([name, "-", "-", "-", "not ranked", "-"])
            continue
        difference = compared.difference(name, decision.start)
        if name == decision.start:
            verdict = "the start"
        elif difference.is_clear:
            verdict = "clearly worse" if difference.is_clear_loss else "clearly better"
        else:
            verdict = "no clear difference"
        numbers = [str(compared.features[name].size), figure(difference.total, "+.1f"), figure(difference.error, ".1f")]
        rows.append([name, *numbers, verdict, "passed" if compared.makes_sense(name) else "failed"])
    return ["Run", "Parameters", "Gain", "SE", "Verdict", "Check of sense"], rows


def _covariates_text(found: Shown) -> str:
    """The search's own summary ends by saying how to fit its model."""
    if not found.tables["covariates"]["selected"].any():
        return found.text
    return f"{found.text}\nThat has been done here, and gave the final run."


def _covariates_sentence(found: Shown) -> str:
    coefficients = found.tables["covariates"]
    selected = coefficients[coefficients["selected"]]
    relations = dict.fromkeys(f"{row.covariate.upper()} on {row.parameter.upper()}" for row in selected.itertuples())
    if not relations:
        return "No covariate was selected."
    return f"The final model has {', '.join(relations)}."


def _messages(compared: ComparedRuns, final: Run | None, analyses: Mapping[str, Shown]) -> list[str]:
    """The final model's messages, after those of the candidates that cast doubt on their ranking."""
    if final is None:
        return shown_warnings(compared)
    messages = [warning for warning in compared.warnings if kind_of(warning) in _DOUBTS_OF_THE_RANKING]
    messages += final.warnings
    for shown in analyses.values():
        # An analysis repeats its run's warnings, after words that say where they are from.
        messages += [warning for warning in shown.warnings if not warning.endswith(tuple(final.warnings))]
    return list(dict.fromkeys(messages))
