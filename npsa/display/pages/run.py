"""A run's report.html."""

from collections.abc import Iterator
from pathlib import PurePath

from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.display.imported import beside_pmetrics
from npsa.display.pages.page import Picture, Section, document, fragment
from npsa.display.run_summary import (
    agreement_table,
    facts,
    gap,
    parameter_table,
    population_tables,
    shrinkage_notes,
    verdict,
    which_answers_what,
)
from npsa.display.text import Table, frame_table
from npsa.display.within_subjects import (
    findings,
    likely_blunders,
    replaced_assay_notes,
    variation_tables,
)
from npsa.results.checks import kept_checks
from npsa.results.run import Run, is_sound
from npsa.results.smooth import kept_smooth
from npsa.results.smooth_misfit import is_smooth_implausible, misfit_warnings
from pkmodels.notes import Kind, kind_of, stops_and_warnings
from pkmodels.solvers.halt import CURRENT, Halted

_MOST_COVARIATES = 20
_SHRINKAGE = (
    "The SD and the percentiles are the between-subject variability; `npsa tables` gives the medians' uncertainty. "
    "Shrinkage is the share of the between-subject variance that a subject's own samples leave unknown: "
    "0% means that they determine the parameter exactly, and 100% that they carry no information on it."
)
# title: (how its figures' names start, how to read them)
_FIGURES = {
    "Observed and predicted": (
        ("obs_vs_pred",),
        "Predictions are medians over the support points. Triangles are censored samples, drawn at their limit and "
        "left out of the statistics.",
    ),
    "Residuals": (
        ("residuals",),
        "Individual prediction minus observation, divided by the SD of the residual error. If that error is not "
        "normal, this is its normal score. Most should lie between the dotted lines, with no pattern.",
    ),
    "Predictive checks": (
        ("vpc", "npde"),
        "The observed percentiles should run within the shaded bands, and the NPDE should be standard normal.",
    ),
    "Parameters": (
        ("marginals", "correlations", "support_points"),
        "",
    ),
    "Covariates": (
        ("covariate_",),
        "Each subject's posterior mean against its median covariate. `npsa covariates` tests such trends.",
    ),
    "Subjects": (("subjects_",), "Median predictions. A number in brackets is the occasion."),
    "Search": (("trace",), ""),
}


def run_page(diagnostics: Diagnostics) -> str:
    result = diagnostics.run
    sections = [
        _verdict(result),
        *_beside_pmetrics(result),
        *_within_subjects(result),
        *_pictured(diagnostics),
        _model(result),
    ]
    data, model = (PurePath(result.settings[name]).name for name in ("data", "model"))
    return document(f"npsa: {model} and {data}", sections)


def run_fragment(result: Run) -> str:
    parameters = Section("", tables=_parameter_tables(result))
    return fragment([_verdict(result), *_beside_pmetrics(result), parameters, *_within_subjects(result)])


def _parameter_tables(result: Run) -> list[Table]:
    smooth = kept_smooth(result)
    return population_tables(result, smooth) if smooth else [parameter_table(result)]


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
    return Section(
        "Verdict",
        f"{verdict(result)} {gap(result)} {count}",
        is_sound(result) and not is_smooth_implausible(smooth),
        facts=facts(result),
        warnings=messages,
    )


def _beside_pmetrics(result: Run) -> Iterator[Section]:
    if "pmetrics" in result.settings:
        tables, sentences = beside_pmetrics(result)
        yield Section("Beside Pmetrics", note=sentences, tables=tables)


def _within_subjects(result: Run) -> Iterator[Section]:
    smooth = kept_smooth(result)
    if smooth is None:
        return
    yield Section(
        "Within subjects",
        note=findings(result, smooth),
        tables=variation_tables(result, smooth),
        warnings=replaced_assay_notes(result, smooth),
    )
    if blunders := likely_blunders(result, smooth):
        text, table = blunders
        yield Section("Likely blunders", note=text, tables=[table])


def _pictured(diagnostics: Diagnostics) -> Iterator[Section]:
    result = diagnostics.run
    try:
        CURRENT.get().check()
    except Halted:  # even loading matplotlib would keep a stopped run waiting
        note = "The run was stopped before its figures were drawn. `npsa report` draws them."
        yield Section("Parameters", note=note, tables=[parameter_table(result)])
        return
    from npsa.display.figures.run import run_figures

    figures = run_figures(diagnostics)
    tables = {"Observed and predicted": [agreement_table(result)], "Parameters": _parameter_tables(result)}
    for title, (starts, note) in _FIGURES.items():
        names = [name for name in figures if name.startswith(starts)]
        if title == "Parameters" and kept_smooth(result):
            note = f"{which_answers_what(result)} {_SHRINKAGE}"
        if title == "Covariates" and len(names) > _MOST_COVARIATES:
            names = names[:_MOST_COVARIATES]
            note = f"{note} `npsa report` with `figures='png'` draws the other covariates."
        if title == "Predictive checks" and (checks := kept_checks(result)):
            note = f"From {checks.simulations} simulations of {checks.population}. {note}"
            tables[title] = [frame_table(checks.tables["npde_tests"])]
        if names:
            pictures = [Picture.of(name, figures[name]) for name in names]
            yield Section(title, note=note, tables=tables.get(title, ()), pictures=pictures)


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
