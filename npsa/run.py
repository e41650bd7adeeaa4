"""One run from start to result: search, bound, the check by the solver of record, and the tables."""

import math
import platform
import time
from dataclasses import replace
from importlib import metadata

import numpy as np
from threadpoolctl import threadpool_limits

from npsa import tables
from npsa.cautions import cautions
from npsa.fitters.d_function import WIDE, find_peaks
from npsa.fitters.hybrid import BOUND
from npsa.fitters.method import Method, StopReason
from npsa.fitters.mixture import Mixture, require_explained
from npsa.fitters.modes import ModeSearch
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.progress import Progress
from npsa.result import Result

_CARRIES_WEIGHT = 1e-10
_PACKAGES = ("npsa", "numpy", "scipy", "pandas", "numba", "llvmlite", "scikit-sundae")


class Run:
    """Making one compiles all that it needs, so that `result` times the fit alone."""

    def __init__(self, accuracy: Accuracy, method: Method, seed: int, threads: int, progress: Progress) -> None:
        self.accuracy, self.method, self.seed, self.threads, self.progress = (
            accuracy,
            method,
            seed,
            threads,
            progress,
        )
        self.search = PKLikelihood([accuracy.for_search() for _ in range(threads)])
        self.record = PKLikelihood([accuracy.for_record() for _ in range(threads)])
        method.compile()
        self.cycles: list[tables.Cycle] = []

    def result(self, notes: list[str], inputs: dict[str, bytes]) -> Result:
        """Run the method. `notes` join the warnings, and `inputs` are the files to keep with the result."""
        rng, self._began = np.random.default_rng(self.seed), time.perf_counter()
        # Our matrices are small: BLAS threads would only fight ours, and make sums depend on the machine.
        with threadpool_limits(1, user_api="blas"):
            self.progress.stage("Searching")
            outcome = self.method.run(self.search, rng, self._observe)
            mixture, stop_reason, bound = outcome.mixture, outcome.stop_reason, outcome.bound
            if bound is None:
                self.progress.stage("Estimating the bound")
                bound = find_peaks(ModeSearch(self.search, mixture.beta, rng), mixture, WIDE).bound
            disagreement = None
            if not self.accuracy.exact:
                self.progress.stage("Checking with CVODE")
                mixture, disagreement = self._of_record(mixture)
                if disagreement > BOUND and stop_reason == StopReason.CONVERGED:
                    stop_reason = StopReason.SOLVER_DISAGREEMENT
            self.cycles[-1] = self._cycle(mixture, bound)
            self.progress.stage("Predicting")
            return self._assemble(mixture, stop_reason, bound, disagreement, notes, inputs)

    def _cycle(self, mixture: Mixture, bound: float | None) -> tables.Cycle:
        seconds = time.perf_counter() - self._began
        return tables.Cycle(seconds, mixture.log_likelihood, bound, mixture.points, mixture.weights, mixture.beta)

    def _observe(self, mixture: Mixture, bound: float | None) -> None:
        self.cycles.append(self._cycle(mixture, bound))
        self.progress.cycle(len(self.cycles), mixture.log_likelihood, bound, len(mixture.points))

    def _of_record(self, searched: Mixture) -> tuple[Mixture, float]:
        """Solve again each pair that carries posterior weight. Also gives how far the log-likelihood moved."""
        mixture, checked = searched, np.zeros(searched.log_matrix.shape, bool)
        while (due := (mixture.posterior > _CARRIES_WEIGHT) & ~checked).any():
            subjects, points = np.nonzero(due)
            log_matrix = mixture.log_matrix.copy()
            log_matrix[due] = self.record.pairs(subjects, mixture.points[points], mixture.beta)
            mixture, checked = replace(mixture, log_matrix=log_matrix), checked | due
            require_explained(self.record, mixture.log_marginals, mixture.points, mixture.beta)
        moved = mixture.log_marginals - searched.log_marginals
        return mixture, max(abs(float(moved.sum())), float(np.abs(moved).max()))

    def _assemble(
        self,
        mixture: Mixture,
        stop_reason: StopReason,
        bound: float,
        disagreement: float | None,
        notes: list[str],
        inputs: dict[str, bytes],
    ) -> Result:
        search, system = self.search, self.accuracy.system
        data, model = system.data, system.model
        pred, failed_predictions = tables.pred_table(self.accuracy, mixture, self.threads)
        failures = search.failures + self.record.failures
        warnings = [*notes, *self._solver_warnings(failures, disagreement), *failed_predictions]
        estimate: list[float | None] = [search.error_value(mixture.beta)] * len(model.outputs)
        unused: list[float | None] = [None] * len(model.outputs)
        return Result(
            method=self.method.name,
            log_likelihood=mixture.log_likelihood,
            d_bound=bound,
            converged=stop_reason == StopReason.CONVERGED,
            stop_reason=stop_reason.value,
            gamma=estimate if model.error.kind == "gamma" else unused,
            lambda_=estimate if model.error.kind == "lambda" else unused,
            fixed={},
            aic=-2 * mixture.log_likelihood + 2 * len(model.parameters),
            bic=-2 * mixture.log_likelihood + math.log(len(search)) * len(model.parameters),
            seconds=self.cycles[-1].seconds,
            model_evaluations=search.evaluations + self.record.evaluations,
            failed_evaluations=failures,
            cvode_handovers=search.handed_over,
            solver_disagreement=disagreement,
            seed=self.seed,
            warnings=warnings + cautions(search, mixture, pred),
            settings={
                "data": data.source,
                "model": model.source,
                "solver": self.accuracy.solver,
                "threads": self.threads,
                "sd_from": model.error.sd_from,
                "error_estimated": not model.error.fixed,
                "ranges": {item.name: [item.lower, item.upper] for item in model.parameters},
                **self.method.options,
            },
            versions={
                "python": platform.python_version(),
                **{name: metadata.version(name) for name in _PACKAGES},
            },
            theta=tables.theta_table(mixture, model.names),
            posterior=tables.posterior_table(mixture, model.names, search.subjects),
            pred=pred,
            cycles=tables.cycles_table(self.cycles, search, stop_reason),
            covs=tables.covs_table(data, model),
            agreement=tables.agreement_table(pred, search, mixture.beta),
            _trace=[{"seconds": cycle.seconds, "d_bound": cycle.bound} for cycle in self.cycles],
            _inputs=inputs,
        )

    def _solver_warnings(self, failures: int, disagreement: float | None) -> list[str]:
        warnings = []
        if disagreement is not None and disagreement > BOUND:
            warnings.append(
                f"CVODE's log-likelihood, which is the one reported, differs from the search's by {disagreement:.3g}, "
                "so the points and the bound are uncertain. Try --solver cvode, and look for jumps in the equations."
            )
        if failures:
            warnings.append(
                f"{failures:,} of {self.search.evaluations:,} model evaluations failed and were given zero "
                "likelihood. Check that the model is defined, and its SD positive, over the whole of the ranges."
            )
        return warnings
