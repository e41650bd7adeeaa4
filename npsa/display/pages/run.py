"""A run's report.html, and what a notebook shows of a run."""

from collections.abc import Iterator
from pathlib import PurePath

from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.display.imported import beside_pmetrics
from npsa.display.pages.page import Section, document, fragment
from npsa.display.pages.run_sections import RunSections
from npsa.display.run_summary import facts, gap, shrinkage_notes, verdict
from npsa.results.checks import kept_checks
from npsa.results.run import Run, has_support_points, is_sound
from npsa.results.smooth import kept_smooth
from npsa.results.smooth_misfit import is_smooth_implausible, misfit_warnings
from pkmodels.notes import Kind, kind_of, stops_and_warnings


def run_page(diagnostics: Diagnostics) -> str:
    """The verdict and the method's own predictions, and then all else of each population in sections of its own."""
    result = diagnostics.run
    of_run = RunSections(diagnostics)
    sections = [
        _verdict(result),
        *of_run.leading(),
        *_beside_pmetrics(result),
        *of_run.of_both_populations(),
        *of_run.of_smooth_population(),
        *of_run.of_support_points(),
        _model(result),
    ]
    data, model = (PurePath(result.settings[name]).name for name in ("data", "model"))
    return document(f"npsa: {model} and {data}", sections)


def run_fragment(result: Run) -> str:
    """Those parts of the page that need nothing to be solved."""
    of_run = RunSections(Diagnostics(result), most_figures=1)
    sections = [
        _verdict(result),
        *of_run.leading(),
        *_beside_pmetrics(result),
        *of_run.of_both_populations(),
        *of_run.estimates(),
    ]
    return fragment(sections)


def _verdict(result: Run) -> Section:
    smooth = kept_smooth(result)
    messages = list(result.warnings)
    if smooth:
        messages += [*smooth.warnings, *misfit_warnings(smooth), *shrinkage_notes(smooth)]
    if checks := kept_checks(result):
        messages += [each for each in checks.warnings if kind_of(each) == Kind.MISFIT]
    messages = list(dict.fromkeys(messages))
    warnings = stops_and_warnings(messages)
    count = f"Read the {len(warnings)} warning(s) below." if warnings else "There are no warnings."
    sentences = [verdict(result), gap(result), count] if has_support_points(result) else [verdict(result), count]
    return Section(
        "Verdict",
        " ".join(sentences),
        is_sound(result) and not is_smooth_implausible(smooth),
        facts=facts(result),
        warnings=messages,
    )


def _beside_pmetrics(result: Run) -> Iterator[Section]:
    if "pmetrics" in result.settings:
        tables, sentences = beside_pmetrics(result)
        yield Section("Beside Pmetrics", note=sentences, tables=tables)


def _model(result: Run) -> Section:
    settings = {"method": result.method, "seed": result.seed, **result.settings}
    listed = [
        (name, str(value))
        for name, value in settings.items()
        if value is not None and name not in ("ranges", "beta_start", "pmetrics")
    ]
    listed.append(("evaluations", f"{result.model_evaluations:,}, of which {result.failed_evaluations:,} failed"))
    listed.append(("versions", ", ".join(f"{name} {version}" for name, version in result.versions.items())))
    return Section("Model and settings", facts=listed, text=result._inputs["model.txt"].decode(errors="replace"))
