"""The fits that `structures` makes: a quick one of each candidate, and then a full one of the chosen model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import pandas as pd

from io_pmetrics.files_read import files_read
from io_pmetrics.models.reader import parse_model_text
from npsa.analyses.comparison.comparing import cross_validated
from npsa.analyses.comparison.differences import model_features
from npsa.analyses.comparison.stepwise import stepwise
from npsa.analyses.comparison.structures import Candidate, CandidateModels, routes_to_try
from npsa.analyses.covariates.findings import NothingToTestError
from npsa.api.analysis import Analysis
from npsa.api.comparison import Comparison
from npsa.api.covariates import covariates
from npsa.api.fit import fit
from npsa.api.long_work import reporting
from npsa.api.result import Result
from npsa.api.support_points import marked_as_from_structures
from npsa.api.tables import tables
from npsa.engine.progress import ProgressCallback
from npsa.likelihood.ranks import world
from npsa.results.comparison import WITH_COVARIATES, ComparedRuns, Decision, ModelFeatures, SearchRecord
from npsa.results.comparison_folder import COVARIATES, TABLES, ComparisonFolder
from npsa.results.run import is_implausible, was_cut_short
from npsa.results.smooth import kept_smooth
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, kind_of
from pkmodels.subjects import Data


@dataclass(frozen=True)
class FitSettings:
    """The data, and the options of `fit`, that all the fits of one search share."""

    data: Data
    sd_from: str
    labels: Mapping[str | int, str] | None
    seed: int
    threads: int | None
    max_time: float | None
    cancel: Event | None
    progress: bool | ProgressCallback

    def fitted(self, title: str, model: Model, method: str) -> Result:
        with reporting(self.progress) as shown:
            shown.say(f"Fitting {title} ...")
        result = fit(
            self.data,
            model,
            method=method,
            sd_from=self.sd_from,
            labels=self.labels,
            seed=self.seed,
            threads=self.threads,
            max_time=self.max_time,
            cancel=self.cancel,
            report=False,
        )
        return marked_as_from_structures(result)


class _Interrupted(Exception):
    """A fit was interrupted and kept what it had, so the search must end with what it has too."""


class StructureSearch:
    """One search. With `folds` the candidates are cross-validated. Their runs are saved in any `place`."""

    def __init__(
        self, settings: FitSettings, assay: Sequence[float] | None, folds: int | None, place: ComparisonFolder | None
    ) -> None:
        self._settings = settings
        self._models = CandidateModels(settings.data, assay)
        self._folds = folds
        self._place = place
        self._candidates: dict[str, Candidate] = {}
        self._results: dict[str, Result] = {}
        self._sizes: dict[str, ModelFeatures] = {}
        self._held_out: dict[str, pd.Series] = {}
        self._decisions: list[Decision] = []
        self._failed_in_full: list[str] = []
        self._warnings: list[str] = []

    def run(self, bolus: str | None) -> Comparison:
        """The candidates side by side, with the full fit of the chosen one if there is one."""
        routes = routes_to_try(self._settings.data, bolus)
        try:
            for decision in stepwise(routes, self._try, self._leader):
                self._decisions.append(decision)
        except _Interrupted:
            return Comparison(self._results, _features=model_features(self._results), _sources=files_read())
        final = self._full_fit()
        features = model_features(self._results) or self._sizes
        return Comparison(self._results, self._held_out, "smooth", features, files_read(), self._record(), final=final)

    def _try(self, candidate: Candidate) -> None:
        name = candidate.name
        model = self._models.for_ranking(candidate)
        try:
            result = self._settings.fitted(name, model, "lognormal")
        except InputError as error:
            if not self._results:
                raise
            # The data suit the first candidate, so the fault is this one's, as where its doses reach no steady state.
            self._warnings.append(Note(f"{name} could not be fitted, and was left out: {error}", Kind.COMPARISON))
            return
        if place := self._place:
            world().lead(lambda: result.save(place.workplace / name, force=place.force, report=False))
        self._candidates[name] = candidate
        self._results[name] = result
        self._sizes[name] = ModelFeatures({}, size=len(model.unknowns))
        if result.stop_reason == "interrupted":
            raise _Interrupted
        if result.stop_reason != "max_time":
            self._held_out[name] = self._scores(name, result)
        elif not self._held_out:
            raise TimeoutError(f"`max_time` was too short for the fit of {name}, so no structure can be ranked.")
        else:
            text = f"`max_time` was too short for the fit of {name}, so it was not ranked, and might have been chosen."
            self._warnings.append(Note(text, Kind.COMPARISON))

    def _scores(self, name: str, result: Result) -> pd.Series:
        """Each subject's log-likelihood when left out, by ID."""
        settings = self._settings
        if self._folds is None:
            smooth = kept_smooth(result)
            assert smooth is not None, "a log-normal fit always has its record"
            return smooth.subjects.set_index("id")["left_out"].astype(float)
        time_limit = None if settings.max_time is None else settings.max_time * self._folds
        with reporting(settings.progress) as shown:
            options = (settings.seed, settings.threads, shown, settings.cancel, time_limit)
            return cross_validated({name: result}, self._folds, "smooth", *options)[name]

    def _leader(self) -> Candidate:
        """While no candidate makes sense, the search goes on from the one that the scores alone would choose."""
        return self._candidates[self._compared().leader]

    def _full_fit(self) -> Result | None:
        """The smooth population of the chosen candidate. If that fails the check of sense, another is chosen."""
        while name := self._compared().chosen:
            model = self._models.for_full_fit(self._candidates[name])
            result = self._settings.fitted(f"the smooth population of {name}", model, "smooth")
            if not is_implausible(result):
                return result
            self._failed_in_full.append(name)
            for warning in result.warnings:
                if kind_of(warning) == Kind.IMPLAUSIBLE:
                    self._warnings.append(Note(f"({name}, in its full fit) {warning}", Kind.COMPARISON))
        return None

    def _compared(self) -> ComparedRuns:
        return ComparedRuns(self._results, self._held_out, "smooth", self._sizes, self._record())

    def _record(self) -> SearchRecord:
        return SearchRecord(tuple(self._decisions), frozenset(self._failed_in_full), tuple(self._warnings))


def carried_through_covariates(compared: Comparison, settings: FitSettings) -> Comparison:
    """The comparison with the search for the chosen structure's covariates, the fit with those, and its tables."""
    assert compared.final is not None
    assert compared._search is not None
    options: dict[str, Any] = {name: getattr(settings, name) for name in ("seed", "threads", "cancel", "progress")}
    final = compared.final
    search = compared._search
    analyses: dict[str, Analysis] = {}
    try:
        found = covariates(final, **options)
    except NothingToTestError as error:
        warning = Note(f"No covariates were sought: {error}", Kind.COMPARISON)
        search = replace(search, warnings=(*search.warnings, warning))
    except InputError as error:
        # The final run keeps this, so that every analysis of it repeats it.
        text = f"The search for covariates failed, so this model has none, and may lack one that matters: {error}"
        final = replace(final, warnings=[Note(text, Kind.NOT_CONVERGED), *final.warnings])
        search = replace(search, have_covariates_failed=True)
    else:
        analyses[COVARIATES] = found
        if found.table["selected"].any():
            model = parse_model_text(found.files["model.txt"], final.settings["model"] + WITH_COVARIATES)
            final = settings.fitted(f"{compared.chosen}{WITH_COVARIATES}", model, "smooth")
    if not was_cut_short(final):
        analyses[TABLES] = tables(final, **options)
    return replace(compared, _search=search, final=final, analyses=analyses)
