"""The sections of a run's report that describe its populations. Each section is of one, and its title says which."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.analyses.checks.smooth_diagnostics import SmoothDiagnostics
from npsa.display.pages.page import Picture, Section
from npsa.display.run_summary import agreement_table, parameter_table, smooth_population_tables, two_fits_table
from npsa.display.text import Table, frame_table, significant
from npsa.display.within_subjects import findings, likely_blunders, replaced_assay_notes, variation_tables
from npsa.results.checks import kept_checks
from npsa.results.folder import SMOOTH_PREFIX
from npsa.results.run import has_support_points
from npsa.results.smooth import Smooth, kept_smooth
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import CURRENT, Halted

if TYPE_CHECKING:
    from npsa.display.figures.common import Draw

_SMOOTH = "smooth population"
_SUPPORT = "support points"
_MOST_COVARIATES = 20

_STOPPED = "The run was stopped before its figures were drawn. `npsa report` draws them."
_WHICH_SERVES_WHAT = (
    "The smooth population is the model to check and to report. The table of `npsa tables`, exposures, forecasts, "
    "doses and simulations come from it. The support points are {origin}, and serve to compare with Pmetrics and to "
    "look for subpopulations. They fit some of each subject's residual error too, so their individual predictions "
    "look better than they are, and their curves can be far off between the samples."
)
_OF_GIVEN_POINTS = (
    "The support points are those that were given. Exposures, forecasts, doses and simulations come from them, unless "
    "you ask for `population='smooth'`. The smooth population was estimated from this run's subjects, and is the one "
    "in the table of `npsa tables`."
)
_PREDICTIONS = (
    "Predictions are medians over the {population}. Triangles are censored samples, drawn at their limit and left "
    "out of the statistics."
)
_VARIABILITY = (
    "The CV and the percentiles are the between-subject variability, and the 95% interval is the median's "
    "uncertainty. `npsa tables` gives the full table. "
    "Shrinkage is the share of the between-subject variance that a subject's own samples leave unknown: "
    "0% means that they determine the parameter exactly, and 100% that they carry no information on it."
)
_POPULATION_RESIDUALS = (
    "Normalised prediction distribution errors (NPDE) are the population's weighted residuals, and are read as CWRES "
    "are. One above 0 is a level higher than predicted. About 95% should lie between the dotted lines, and their "
    "mean should stay near 0. `npsa validate` tests that."
)
_INDIVIDUAL_RESIDUALS = (
    "Each level's difference from its individual prediction, in SDs of the residual error. If that error is not "
    "normal, this is its normal score. Most should lie between the dotted lines, with no pattern."
)
_CHECKS = "The observed percentiles should run within the shaded bands, and the NPDE should be standard normal."
_COVARIATES = "Each subject's posterior mean against its median covariate. `npsa covariates` tests such trends."
_CURVES = "Median predictions. A number in brackets is the occasion."
_BANDS = "The band is the 90% interval of the subject's true level. Residual error puts many samples outside it."
_INDIVIDUALS = (
    "Each subject's posterior median, with its 90% interval. They leave out any variation within the subject. "
    "`npsa tables` saves them with their means and SDs, as individuals.csv."
)


class RunSections:
    """Makes the sections of one run. With `most_figures`, no section has more."""

    def __init__(self, diagnostics: Diagnostics, most_figures: int | None = None) -> None:
        self._diagnostics = diagnostics
        self._most_figures = most_figures
        self._run = diagnostics.run
        self._record = kept_smooth(self._run)
        self._has_both = self._record is not None and has_support_points(self._run)
        self._smooth_prefix = SMOOTH_PREFIX if self._has_both else ""

    def leading(self) -> Iterator[Section]:
        """Observed against predicted, under the population that the run's method fitted."""
        if self._run.agreement.empty:
            return
        population = _SUPPORT if has_support_points(self._run) else _SMOOTH
        yield Section(
            self._title("Observed and predicted", population),
            note=_PREDICTIONS.format(population=population) if self._figures else _STOPPED,
            tables=[agreement_table(self._run)],
            pictures=self._pictures(self._named("obs_vs_pred")),
        )

    def of_both_populations(self) -> Iterator[Section]:
        """Which population serves what, if the run has two."""
        if self._record is None or not self._has_both:
            return
        origin = "those of Pmetrics' run" if self._run.method == "import" else "the best fit to these subjects"
        note = _OF_GIVEN_POINTS if self._run.method == "evaluate" else _WHICH_SERVES_WHAT.format(origin=origin)
        yield Section("Which population serves what", note=note, tables=[two_fits_table(self._run, self._record)])

    def estimates(self) -> Iterator[Section]:
        """The tables of each population's estimates, with no figure."""
        if self._record is not None:
            yield self._smooth_parameters(self._record, figures=[])
            yield from self._within_subjects(self._record)
        if has_support_points(self._run):
            yield self._support_parameters(figures=[])

    def of_smooth_population(self) -> Iterator[Section]:
        """Its estimates and its diagnostics, if the run has such a population."""
        smooth = self._diagnostics.smooth
        if smooth is None or self._record is None:
            return
        prefix = self._smooth_prefix
        yield self._smooth_parameters(self._record, self._named(f"{prefix}marginals", f"{prefix}correlations"))
        yield from self._within_subjects(self._record)
        yield from self._checks(_SMOOTH)
        try:
            CURRENT.get().check()
            individuals = _individuals_table(smooth)
            agreement = agreement_table(smooth.predicted)
        except Halted:
            yield Section(self._title("Subjects", _SMOOTH), note=_STOPPED)
            return
        except (InputError, np.linalg.LinAlgError) as error:
            text = f"The subjects' posteriors could not be sampled, so the report lacks their diagnostics: {error}"
            warnings.warn(Note(text, Kind.SAMPLING), stacklevel=2)
            yield Section(self._title("Subjects", _SMOOTH), note=text)
            return

        if self._has_both:
            note = _PREDICTIONS.format(population=_SMOOTH)
            names = self._named(f"{prefix}obs_vs_pred")
            yield from self._pictured("Observed and predicted", _SMOOTH, note, names, [agreement])
        names = self._named(f"{prefix}population_residuals")
        yield from self._pictured("Population residuals", _SMOOTH, _POPULATION_RESIDUALS, names)
        names = self._named(f"{prefix}residuals")
        yield from self._pictured("Individual residuals", _SMOOTH, _INDIVIDUAL_RESIDUALS, names)
        yield from self._covariates(_SMOOTH, prefix)
        yield from self._pictured("Subjects", _SMOOTH, f"{_CURVES} {_BANDS}", self._named(f"{prefix}subjects_"))
        title = self._title("Individual parameters", _SMOOTH)
        yield Section(title, note=_INDIVIDUALS, tables=[individuals], warnings=smooth.warnings)

    def of_support_points(self) -> Iterator[Section]:
        """Their estimates and their diagnostics, if the run has any.

        The subjects' curves and covariates take long to draw and to read, so the page has only one population's.
        """
        if not has_support_points(self._run):
            return
        yield self._support_parameters(self._named("marginals", "correlations", "support_points"))
        note = _INDIVIDUAL_RESIDUALS
        if self._has_both:
            note += " `npsa report` with `figures='png'` also draws the subjects' curves under the support points."
        yield from self._pictured("Individual residuals", _SUPPORT, note, self._named("residuals"))
        yield from self._checks(_SUPPORT)
        if not self._has_both:
            yield from self._covariates(_SUPPORT, prefix="")
            yield from self._pictured("Subjects", _SUPPORT, _CURVES, self._named("subjects_"))
        yield from self._pictured("Search", _SUPPORT, "", self._named("trace"))

    def _smooth_parameters(self, record: Smooth, figures: Sequence[str]) -> Section:
        tables = smooth_population_tables(record)
        return Section(
            self._title("Parameters", _SMOOTH), note=_VARIABILITY, tables=tables, pictures=self._pictures(figures)
        )

    def _support_parameters(self, figures: Sequence[str]) -> Section:
        tables = [parameter_table(self._run)]
        return Section(self._title("Parameters", _SUPPORT), tables=tables, pictures=self._pictures(figures))

    def _within_subjects(self, record: Smooth) -> Iterator[Section]:
        yield Section(
            self._title("Within subjects", _SMOOTH),
            note=findings(self._run, record),
            tables=variation_tables(self._run, record),
            warnings=replaced_assay_notes(self._run, record),
        )
        if blunders := likely_blunders(self._run, record):
            text, table = blunders
            yield Section(self._title("Likely blunders", _SMOOTH), note=text, tables=[table])

    def _checks(self, population: str) -> Iterator[Section]:
        """The checks that the run has kept, if they are of this population."""
        checks = kept_checks(self._run)
        if checks is None:
            return
        # The record says only in words which population was simulated.
        is_of_smooth = _SMOOTH in checks.population and self._record is not None
        if is_of_smooth == (population == _SMOOTH):
            note = f"From {checks.simulations} simulations of {checks.population}. {_CHECKS}"
            tables = [frame_table(checks.tables["npde_tests"])]
            yield from self._pictured("Predictive checks", population, note, self._named("vpc", "npde"), tables)

    def _covariates(self, population: str, prefix: str) -> Iterator[Section]:
        names = self._named(f"{prefix}covariate_")
        note = _COVARIATES
        if len(names) > _MOST_COVARIATES:
            note += " `npsa report` with `figures='png'` draws the other covariates."
        yield from self._pictured("Covariates", population, note, names[:_MOST_COVARIATES])

    def _pictured(
        self, topic: str, population: str, note: str, names: Sequence[str], tables: Sequence[Table] = ()
    ) -> Iterator[Section]:
        """A section that is there for its figures, and so is left out if it has none."""
        if names:
            yield Section(self._title(topic, population), note=note, tables=tables, pictures=self._pictures(names))

    def _title(self, topic: str, population: str) -> str:
        return f"{topic} ({population})" if self._has_both else topic

    def _named(self, *starts: str) -> list[str]:
        """The names of the figures that start in any of these ways."""
        return [name for name in self._figures if name.startswith(starts)]

    def _pictures(self, names: Sequence[str]) -> list[Picture]:
        return [Picture.of(name, self._figures[name]) for name in names[: self._most_figures]]

    @cached_property
    def _figures(self) -> dict[str, "Draw"]:
        """The run's figures by name. A run that was stopped has none, since even loading matplotlib takes a while."""
        try:
            CURRENT.get().check()
        except Halted:
            return {}
        from npsa.display.figures.run import run_figures

        return run_figures(self._diagnostics)


def _individuals_table(smooth: SmoothDiagnostics) -> Table:
    """A row for each subject, with a column for each parameter."""
    rows = []
    for subject_id, parameters in smooth.individual_parameters.groupby("id", sort=False):
        cells = [str(subject_id)]
        for own in parameters.itertuples():
            cells.append(f"{significant(own.median)} ({significant(own.p05)} to {significant(own.p95)})")
        rows.append(cells)
    return ["Subject", *(smooth.run._labels.axis(name) for name in smooth.population.model.names)], rows
