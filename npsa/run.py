"""One run from start to saved result: the search, the bound, the check by the solver of record, the tables."""

import hashlib
import math
import platform
import signal
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from npsa import checkpoint, run_folder, tables
from npsa.cautions import range_warnings, solver_warnings
from npsa.fitters.d_function import BOUND, UNSETTLED, estimate_bound
from npsa.fitters.groups import compile_climbs
from npsa.fitters.method import Method, StopReason
from npsa.fitters.mixture import Mixture
from npsa.likelihood.ranks import world
from npsa.options import require_between, require_count, thread_count
from npsa.problems import Problem
from npsa.progress import Progress
from npsa.result import Result, load
from npsa.search import Search
from npsa.stopping import Stopper
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located

_PACKAGES = ("npsa", "numpy", "scipy", "pandas", "numba", "llvmlite", "scikit-sundae")
_CUT_SHORT = (StopReason.MAX_TIME, StopReason.INTERRUPTED)


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `npsa.fit`."""

    out: Path | None
    seed: int
    threads: int | None
    report: bool
    force: bool
    progress: bool
    max_time: float | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        if self.max_time is not None:
            require_between("max_time", self.max_time, 0)
        if self.resume and self.out is None:
            raise InputError("resume needs out, the folder that holds the checkpoint.")


@dataclass(frozen=True)
class Plan:
    problem: Problem
    method: Method[Any]
    prior: Floats | None = None

    def settings(self) -> dict[str, Any]:
        """All that decides the result, besides the inputs and the seed."""
        likelihood = self.problem.likelihood
        ranges = likelihood.theta.ranges + likelihood.beta.ranges[: likelihood.fixed_effects]
        return {
            **self.problem.settings,
            "ranges": {item.name: [item.lower, item.upper] for item in ranges},
            "beta_start": likelihood.beta_start.tolist(),
            "prior": None if self.prior is None else f"sha256:{hashlib.sha256(self.prior.tobytes()).hexdigest()}",
            **self.method._options,
        }


def run(prepare: Callable[[int], Plan], options: Options) -> Result:
    """`prepare` reads and compiles for a number of threads. Under MPI every rank calls this, and gets the result."""
    ranks = world()
    threads = thread_count(options.threads, ranks.on_this_machine)

    def ready() -> Plan:
        plan = prepare(threads)
        plan.method._compile()
        compile_climbs()  # every run estimates its bound
        return plan

    with Progress(options.progress) as progress:
        progress.stage("Reading and compiling")
        plan = ranks.together(ready)
        identity, likelihood = _identity(plan, options), plan.problem.likelihood
        ranks.require_same("inputs or options", identity)
        likelihood.ranks = ranks
        # Our matrices are small: BLAS threads would only fight ours, and make sums depend on the machine.
        with threadpool_limits(1, user_api="blas"), Stopper(options.max_time, options.out is not None) as stopper:
            return ranks.lead(_Run(plan, options, identity, threads, progress, stopper).result, likelihood.serve)


def _identity(plan: Plan, options: Options) -> dict[str, Any]:
    data, model = (hashlib.sha256(plan.problem.inputs[name]).hexdigest() for name in ("data.csv", "model.txt"))
    return {
        "version_of_npsa": metadata.version("npsa"),
        **{"data_file": data, "model": model, "method": plan.method.name, "seed": int(options.seed)},
        **run_folder.plain(plan.settings()),
    }


@dataclass
class _Run:
    plan: Plan
    options: Options
    identity: dict[str, Any]
    threads: int
    progress: Progress
    stopper: Stopper

    def result(self) -> Result:
        out, resumed = self.options.out, None
        if out is None:
            return self._fitted(None)
        if self.options.resume and (out / checkpoint.NAME).exists():
            resumed = checkpoint.load(out, self.identity, self.plan.method._state_type)
        elif self.options.resume and (out / run_folder.RECORD).exists() and self._made(finished := load(out)):
            return finished
        elif (out / checkpoint.NAME).exists() and not self.options.force:
            raise InputError(
                located("holds an unfinished fit. Go on with --resume, or start again with --force.", str(out))
            )
        force = self.options.force or resumed is not None
        run_folder.check_destination(out, self.plan.problem.inputs, force)
        result = self._fitted(resumed)
        self.progress.stage("Writing")
        result.save(out, force=force, report=self.options.report)
        if result.stop_reason not in _CUT_SHORT:
            (out / checkpoint.NAME).unlink(missing_ok=True)
        if self.stopper.received == signal.SIGTERM:
            raise SystemExit(f"Terminated. The best so far is saved in {out}; --resume goes on from there.")
        return result

    def _made(self, finished: Result) -> bool:
        """Whether a finished run is the one asked for."""
        asked = (self.plan.problem.inputs, self.plan.method.name, self.options.seed)
        same_settings = all(finished.settings.get(key) == self.identity[key] for key in self.plan.settings())
        return same_settings and (finished._inputs, finished.method, finished.seed) == asked

    def _save(self, reached: checkpoint.Checkpoint) -> None:
        if self.options.out is not None:
            checkpoint.save(self.options.out, self.identity, reached)

    def _fitted(self, resumed: checkpoint.Checkpoint | None) -> Result:
        problem, method = self.plan.problem, self.plan.method
        self.progress.stage(
            f"Resuming {method.name} after cycle {resumed.state.cycle}" if resumed else f"Running {method.name}"
        )
        search = Search(problem, method, self.options.seed, self.plan.prior, resumed)
        reason = search.run(self.stopper.check, self._save, self.progress)
        state, notes = search.reached.state, [*problem.notes, *search.reached.state.notes]
        mixture, bound = method._final(state, problem.likelihood), state.bound
        if bound is None or reason in _CUT_SHORT:
            self.progress.stage("Estimating the bound")
            peaks = estimate_bound(problem.likelihood, mixture, search.rng, thorough=reason not in _CUT_SHORT)
            bound, notes = peaks.bound, notes if peaks.settled else [*notes, UNSETTLED]
        if reason in _CUT_SHORT:
            notes.append("The fit was cut short, so its bound comes from a brief search and may be too small.")
        mixture, disagreement = problem.of_record(mixture)
        if reason == StopReason.CONVERGED and (disagreement or 0) > BOUND:
            reason = StopReason.SOLVER_DISAGREEMENT
        last = search.cycle(state.cycle + (state.stop_reason is None), mixture, bound)
        self.progress.cycle(last, always=True)
        return self._assembled(search, mixture, reason, last, disagreement, notes)

    def _assembled(
        self,
        search: Search,
        mixture: Mixture,
        reason: StopReason,
        last: tables.Cycle,
        disagreement: float | None,
        notes: list[str],
    ) -> Result:
        problem, likelihood, cycles = self.plan.problem, self.plan.problem.likelihood, (*search.reached.cycles, last)
        evaluations, failures, handovers = search.counts.tolist()
        described, names = problem.describe(mixture), likelihood.theta.names
        assert last.bound is not None
        return Result(
            method=self.plan.method.name,
            log_likelihood=mixture.log_likelihood,
            d_bound=last.bound,
            converged=reason == StopReason.CONVERGED,
            stop_reason=reason.value,
            gamma=described.gamma,
            lambda_=described.lambda_,
            fixed={
                name: float(mixture.beta[k]) for k, name in enumerate(likelihood.beta.names[: likelihood.fixed_effects])
            },
            aic=-2 * mixture.log_likelihood + 2 * len(names),
            bic=-2 * mixture.log_likelihood + math.log(len(likelihood)) * len(names),
            seconds=last.seconds,
            model_evaluations=evaluations,
            failed_evaluations=failures,
            cvode_handovers=handovers,
            solver_disagreement=disagreement,
            seed=int(self.options.seed),
            warnings=[
                *notes,
                *solver_warnings(evaluations, failures, disagreement),
                *described.warnings,
                *range_warnings(likelihood, mixture),
            ],
            settings={
                **dict(zip(("data", "model"), problem.sources, strict=True)),
                **{"threads": self.threads, "ranks": likelihood.ranks.size, "max_time": self.options.max_time},
                **self.plan.settings(),
            },
            versions={"python": platform.python_version(), **{name: metadata.version(name) for name in _PACKAGES}},
            theta=tables.theta_table(mixture, names),
            posterior=tables.posterior_table(mixture, names, likelihood.subjects),
            pred=described.pred,
            cycles=tables.cycles_table(cycles, names, problem.errors, reason),
            covs=described.covs,
            agreement=described.agreement,
            _trace=[{"seconds": cycle.seconds, "d_bound": cycle.bound} for cycle in cycles],
            _inputs=problem.inputs,
        )
