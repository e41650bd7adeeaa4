"""One run from start to saved result: the search, what closes it, and the folder."""

import contextlib
import hashlib
import importlib
import math
import platform
import secrets
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from io_pmetrics.files_read import files_read
from npsa.engine import checkpoint, closing
from npsa.engine.closing import Closing, Outcome
from npsa.engine.meanwhile import meanwhile
from npsa.engine.plans import Plan
from npsa.engine.problems import PKProblem
from npsa.engine.progress import Progress
from npsa.engine.search import CHECKPOINT_SECONDS, Search
from npsa.engine.smooth_closing import smooth_result
from npsa.engine.smooth_methods import SmoothMethod
from npsa.engine.smooth_search import SmoothSearch, sampling_server
from npsa.engine.stopping import Stopper, raise_if_cancelled
from npsa.fitters.method import CUT_SHORT, Fitter, StopReason
from npsa.fitters.numerics.groups import compile_climbs
from npsa.fitters.numerics.mixture import Mixture
from npsa.inputs.known_units import with_units_of
from npsa.inputs.labels import Labels
from npsa.inputs.options import require_between, require_count, thread_count
from npsa.inputs.smooth_request import SMOOTH_OPTIONS
from npsa.inputs.timeline import Timeline
from npsa.likelihood.ranks import is_root, world
from npsa.likelihood.team import one_blas_thread
from npsa.populations.smooth import smooth_for_report
from npsa.results import tables
from npsa.results.destination import holds_run
from npsa.results.digests import digests_of
from npsa.results.folder import check_run_folder, read_run, write_run
from npsa.results.json_values import plain
from npsa.results.locks import claimed
from npsa.results.run import Kept, Run
from npsa.results.saving import remove
from npsa.results.smooth import keep_smooth
from pkmodels.errors import InputError, SaveError, located
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import Halted
from pkmodels.solvers.sundials import load_sundials

_PACKAGES = ("npsa", "numpy", "scipy", "pandas", "numba", "llvmlite", "scikit-sundae")
_RANKS_LAG = 0.25  # seconds by which the other ranks' time limit follows rank 0's, so that rank 0 decides


@dataclass(frozen=True, kw_only=True)
class Options:
    """`npsa.fit` explains these. `write_report` adds the page to a saved run, unless none is wanted.

    `closing_checks` gives further warnings about a run that was not stopped, before it is saved.
    """

    out: Path | None
    seed: int
    threads: int | None
    write_report: Callable[[Run, Path], None] | None
    force: bool
    progress: Progress
    cancel: threading.Event | None = None
    max_time: float | None = None
    resume: bool = False
    labels: Mapping[str | int, str] | None = None
    closing_checks: Callable[[Run], list[str]] | None = None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        if self.max_time is not None:
            require_between("max_time", self.max_time, 0)
        if self.resume and self.out is None:
            raise InputError("resume needs out, the folder that holds the checkpoint.")


def run(prepare: Callable[[int], Plan], options: Options) -> Run:
    """`prepare` reads and compiles for a number of threads. Under MPI every rank calls this, and gets the result."""
    ranks = world()
    threads = thread_count(options.threads, ranks.neighbours)

    def ready() -> Plan:
        plan = prepare(threads)
        _labels(plan, options)  # a fault in them must not wait for the fit
        plan.fitter.compile()
        if isinstance(plan.fitter, Fitter):
            # Every run of support points solves for weights and estimates its bound.
            importlib.import_module("scipy.optimize")
            compile_climbs()
        raise_if_cancelled(options.cancel)
        return plan

    progress = options.progress
    with Stopper(catch_termination=options.out is not None, cancel=options.cancel) as stopper:
        progress.stage("Reading and compiling")
        plan = stopper.prepare(partial(ranks.together, ready))
        identity = _identity(plan, options)
        likelihood = plan.problem.likelihood
        ranks.require_same("inputs or options", identity)
        likelihood.ranks = ranks
        stopper.limit(options.max_time and options.max_time + (0 if is_root() else _RANKS_LAG))

        do_share: Callable[..., Any] = likelihood.serve
        if isinstance(plan.fitter, SmoothMethod) and isinstance(plan.problem, PKProblem) and not is_root():
            do_share = sampling_server(plan.problem, threads).serve

        def serve(*request: Any) -> Any:
            if (reply := stopper.attempt(partial(do_share, *request))) is None:
                raise Halted
            return reply

        with one_blas_thread():
            return ranks.lead(_Driver(plan, options, identity, threads, progress, stopper).result, serve)


def _identity(plan: Plan, options: Options) -> dict[str, Any]:
    data, model = (hashlib.sha256(plan.problem.inputs[name]).hexdigest() for name in ("data.csv", "model.txt"))
    return {
        "version_of_npsa": metadata.version("npsa"),
        **{"data_file": data, "model": model, "method": plan.fitter.name, "seed": int(options.seed)},
        **plain(plan.settings()),
    }


def _labels(plan: Plan, options: Options) -> Labels:
    return Labels().updated(options.labels, plan.problem.labelled()) if options.labels else Labels()


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):  # scikit-sundae has no wheel for some platforms
            found[name] = metadata.version(name)
    return found | {"CVODE": api.version if (api := load_sundials()) else "none"}


@dataclass
class _Driver:
    plan: Plan
    options: Options
    identity: dict[str, Any]
    threads: int
    progress: Progress
    stopper: Stopper
    _may_replace: bool = False  # whether a run in the folder is an earlier state of this one
    _warned_of_checkpoint: bool = False
    _sources: frozenset[Path] = field(default_factory=files_read)
    _writing: threading.Lock = field(default_factory=threading.Lock)  # since a second thread saves too

    def result(self) -> Run:
        out = self.options.out
        if out is None:
            return self._fitted(None)
        # A place that no run may go to is refused before anything, even a lock, is put there.
        check_run_folder(out, self.plan.problem.inputs, force=True)
        with claimed(out):
            return self._fitted_and_saved(out)

    def _fitted_and_saved(self, out: Path) -> Run:
        resumed = None
        if self.options.resume and (out / checkpoint.NAME).exists():
            resumed = checkpoint.load(out, self.identity, self.plan.fitter.state_type)
        elif self.options.resume and holds_run(out) and self._is_same_run(earlier := read_run(out)):
            if earlier.stop_reason not in CUT_SHORT:
                return earlier
            self._may_replace = True
        elif (out / checkpoint.NAME).exists() and not self.options.force:
            raise InputError(
                located(
                    "holds an unfinished fit. Go on with `resume=True`, or start again with `force=True`.", str(out)
                )
            )
        self._may_replace |= self.options.force or resumed is not None
        check_run_folder(out, self.plan.problem.inputs, self._may_replace, before_work=True)
        result = self._fitted(resumed)
        self.progress.stage("Writing")
        self._write(result, out)
        if result.stop_reason not in CUT_SHORT:
            remove(out / checkpoint.NAME)
        if self.options.write_report:
            self.stopper.attempt(partial(smooth_for_report, result, self.progress.stage, self.threads))
        report = partial(self._report, result, out)
        if self.options.write_report and not self.stopper.attempt(report, closing.REPORT, least=0):
            text = f"There was no time to draw all the figures. `npsa report {out}` draws them."
            warnings.warn(Note(text, Kind.SAVING), stacklevel=2)
        ctrl_c_unheard = self.stopper.received is not None and result.stop_reason != StopReason.INTERRUPTED
        if self.stopper.received == signal.SIGTERM or ctrl_c_unheard:
            resumable = result.stop_reason in CUT_SHORT and self.plan.fitter.fits
            self.stopper.leave(f"The run is saved in {out}{'; `resume=True` goes on from there' if resumable else ''}.")
        return result

    def _is_same_run(self, earlier: Run) -> bool:
        """Whether a saved run is the one asked for."""
        asked = (digests_of(self.plan.problem.inputs), self.plan.fitter.name, self.options.seed)
        keys = [*self.plan.settings(), *SMOOTH_OPTIONS]
        same_settings = all(earlier.settings.get(key) == self.identity.get(key) for key in keys)
        return same_settings and (digests_of(earlier._inputs), earlier.method, earlier.seed) == asked

    def _write(self, result: Run, out: Path) -> None:
        """If the folder cannot take the run at all, the system's temporary folder may."""
        try:
            write_run(out, result, self._may_replace)
        except (OSError, InputError) as error:
            if isinstance(error, SaveError) and error.kept:
                raise
            with contextlib.suppress(OSError, InputError):
                write_run(spare := Path(tempfile.gettempdir(), f"npsa-run-{secrets.token_hex(4)}"), result, force=False)
                error = SaveError(f"{error} The new run is whole in {spare}.", spare)
            raise error from None

    def _report(self, result: Run, out: Path) -> bool:
        if self.options.write_report:
            self.options.write_report(result, out)
        self.stopper.check()
        return True

    def _save_checkpoint(self, reached: checkpoint.Checkpoint) -> None:
        """A failure here must not end the fit: the next attempt may succeed."""
        if self.options.out is None or not self.plan.fitter.fits:
            return
        try:
            with self._writing:
                checkpoint.save(self.options.out, self.identity, reached)
        except OSError as error:
            if not self._warned_of_checkpoint:
                text = f"A checkpoint could not be written ({error}). The fit goes on."
                warnings.warn(Note(text, Kind.SAVING), stacklevel=2)
            self._warned_of_checkpoint = True

    def _fitted(self, resumed: checkpoint.Checkpoint | None) -> Run:
        method = self.plan.fitter
        if resumed and resumed.state:
            self.progress.stage(f"Resuming {method.name} after cycle {resumed.state.cycle}")
        else:
            self.progress.stage(f"Running {method.name}")
        if isinstance(method, SmoothMethod):
            result = self._fitted_smooth_population(method, resumed)
        else:
            assert isinstance(method, Fitter)
            result = self._fitted_support_points(method, resumed)
        return self._checked(result)

    def _checked(self, result: Run) -> Run:
        """The run with the warnings of the closing checks."""
        if self.options.closing_checks is None or result.stop_reason in CUT_SHORT:
            return result
        return replace(result, warnings=[*result.warnings, *self.options.closing_checks(result)])

    def _fitted_smooth_population(self, method: SmoothMethod, resumed: checkpoint.Checkpoint | None) -> Run:
        problem = self.plan.problem
        assert isinstance(problem, PKProblem)
        seed = self.options.seed
        out = self.options.out
        day = Timeline.of(problem.data, with_units_of(problem.data, _labels(self.plan, self.options))).day
        search = SmoothSearch(problem, method, seed, self.threads, day, self.progress)
        if resumed:
            search.resume(resumed)
        outcome = search.outcome(self.stopper, self._save_checkpoint)
        if len(outcome.cycles) == 1 and self.stopper.received is not None and out and holds_run(out):
            self.stopper.leave(f"The fit had no distribution yet, so the earlier run in {out} was kept.")
        result = smooth_result(problem, outcome, seed, self.threads, day)
        run = Run(**self._how_it_was_made(), **result.fields)
        keep_smooth(run, result.record)
        return run

    def _fitted_support_points(self, fitter: Fitter[Any], resumed: checkpoint.Checkpoint | None) -> Run:
        problem = self.plan.problem
        seed = self.options.seed
        stopper = self.stopper
        search = Search(problem.likelihood, fitter, np.random.default_rng(seed), self.plan.prior, resumed)
        steps = partial(search.run, self._save_checkpoint, self.progress.cycle)
        if fitter.fits:
            # An earlier run in the folder is worth more than a provisional one, unless it is of this same fit.
            may_save = self.options.out is not None and (resumed is not None or not holds_run(self.options.out))
            attended = meanwhile(
                problem, search, self.progress, partial(self._save_latest, search) if may_save else None
            )
            stopper.attempt(attended(steps))  # inside the attempt, so that a stop halts the second thread too
        else:  # nothing could stand in for given points, so they are scored if at all possible
            stopper.attempt(steps, closing.FIRST_DISTRIBUTION, obeys_limit=False)
            if search.reached.state is None:
                stopper.leave("The points had not all been scored yet, so no run was saved.")
        ended = search.reached.state is not None and search.reached.state.stop_reason is not None
        if ended and search.seconds > CHECKPOINT_SECONDS:
            self._save_checkpoint(search.reached)
        outcome = Closing(problem, search, seed, stopper, self.progress).outcome(partial(self._save_first, search))
        if outcome.guessed and stopper.received is not None and self.options.out and holds_run(self.options.out):
            # Someone who stops a forced fit at once has usually seen that it is about to replace a good run.
            stopper.leave(f"The fit had no distribution yet, so the earlier run in {self.options.out} was kept.")
        if ended and outcome.reason in CUT_SHORT:
            self._save_checkpoint(search.reached)
        self.progress.cycle(self._last_cycle(search, outcome), is_last=True)
        return self._assembled(search, outcome)

    def _save_latest(self, search: Search, mixture: Mixture) -> None:
        state = search.reached.state
        with contextlib.suppress(InputError):
            self._save_early(search, closing.provisional(self.plan.problem, mixture, state.bound if state else None))

    def _save_early(self, search: Search, outcome: Outcome) -> None:
        """Save a run that a later one of this fit will replace."""
        assert self.options.out is not None
        self._save_checkpoint(search.reached)
        with self._writing, contextlib.suppress(OSError, InputError):  # the final save reports it
            write_run(self.options.out, self._assembled(search, outcome), self._may_replace)
            self._may_replace = True

    def _save_first(self, search: Search, outcome: Outcome, work: Callable[[], None]) -> None:
        """Do `work`, and if that lasts, save the outcome meanwhile, so that even a kill leaves a run."""
        if self.options.out is None or self.stopper.reason:
            return work()
        timer = threading.Timer(CHECKPOINT_SECONDS, self._save_early, [search, outcome])
        timer.start()
        try:
            return work()
        finally:
            timer.cancel()
            timer.join()

    @staticmethod
    def _last_cycle(search: Search, outcome: Outcome) -> tables.Cycle:
        state = search.reached.state
        number = 1 if state is None else state.cycle + (state.stop_reason is None)
        return search.cycle(number, outcome.mixture, outcome.bound if outcome.bound < math.inf else None)

    def _assembled(self, search: Search, outcome: Outcome) -> Run:
        problem = self.plan.problem
        likelihood = self.plan.problem.likelihood
        mixture = outcome.mixture
        described = outcome.described
        names = likelihood.theta.names
        cycles = (*search.reached.cycles, self._last_cycle(search, outcome))
        evaluations, failures, handovers = (search.counts + problem.check_counts).tolist()
        return Run(
            **self._how_it_was_made(),
            log_likelihood=mixture.log_likelihood,
            d_bound=outcome.bound,
            converged=outcome.reason == StopReason.CONVERGED,
            stop_reason=outcome.reason.value,
            gamma=described.gamma,
            lambda_=described.lambda_,
            fixed={
                name: float(mixture.beta[k]) for k, name in enumerate(likelihood.beta.names[: likelihood.fixed_effects])
            },
            aic=-2 * mixture.log_likelihood + 2 * len(names),
            bic=-2 * mixture.log_likelihood + math.log(len(likelihood)) * len(names),
            seconds=cycles[-1].seconds,
            model_evaluations=evaluations,
            failed_evaluations=failures,
            cvode_handovers=handovers,
            solver_disagreement=outcome.disagreement,
            warnings=outcome.warnings,
            theta=tables.theta_table(mixture, names),
            posterior=tables.posterior_table(mixture, names, likelihood.subjects),
            pred=described.pred,
            cycles=tables.cycles_table(cycles, names, problem.errors, outcome.reason),
            covs=described.covs,
            agreement=described.agreement,
            _trace=[{"seconds": cycle.seconds, "d_bound": cycle.bound} for cycle in cycles],
            _literal_covariates=described.literal_covariates,
        )

    def _how_it_was_made(self) -> dict[str, Any]:
        """The fields of a `Run` that do not depend on what the method found."""
        problem = self.plan.problem
        return {
            "method": self.plan.fitter.name,
            "seed": int(self.options.seed),
            "settings": {
                **dict(zip(("data", "model"), problem.sources, strict=True)),
                **{"threads": self.threads, "ranks": world().size, "max_time": self.options.max_time},
                **self.plan.settings(),
            },
            "versions": _versions(),
            "_inputs": problem.inputs,
            "_labels": _labels(self.plan, self.options),
            "_kept": Kept(sources=self._sources, digests=digests_of(problem.inputs)),
        }
