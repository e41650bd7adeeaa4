"""Generates a model's kernels. These few functions are all the code that differs between models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from pkmodels.expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    indices,
    rewrite,
    substitute,
    symbol,
    symbols,
    total,
    walk,
    where,
)
from pkmodels.model import TIME, Model, amount, covariate, rate
from pkmodels.native.lowering import Kernel, lower
from pkmodels.native.machine_code import register_width
from pkmodels.schedule import Schedule
from pkmodels.solvers.growth import multiplying
from pkmodels.solvers.state import CONTROL, FOR_ALL_LANES, LANES, MODEL_ROWS
from pkmodels.solvers.steppers import STIFF, closed_form_steppers, leap_kernels, steppers_for
from pkmodels.solvers.switches import freeze_switches


@dataclass(frozen=True)
class Program:
    """A model's kernels as LLVM text, with the row counts and first rows of its block of lanes.

    A step advances `width` lanes. That is two vector registers' worth, which hides the latency of instructions and
    wastes little when few lanes are busy. `state.JOB` explains the fields from `doses_vary` on.
    """

    text: str
    counts: dict[str, int]
    first_rows: dict[str, int]
    width: int
    multiplying: frozenset[int]
    closed_form: bool
    has_stiff_stepper: bool
    advance_needs_derivatives: bool
    doses_vary: bool
    switches: bool
    paced: bool
    linear: bool
    expires: bool
    lockstep: bool

    @property
    def rows(self) -> int:
        return len(CONTROL) + sum(self.counts.values())


@dataclass(frozen=True)
class _Request:
    """Two requests are equal if they lead to the same kernels. Of the model, only its `formulae` matter to that."""

    model: Model = field(compare=False)
    formulae: tuple[object, ...]
    dosed: frozenset[int]
    infused: frozenset[int]
    sloped: frozenset[int]
    gentle: frozenset[int]
    multiplying: frozenset[int]
    register: int


def generate(model: Model, schedule: Schedule) -> Program:
    """Write the kernels, leaving out the infusions and covariate slopes that the data never have."""
    dosed = frozenset([*schedule.infused, *schedule.boluses["input"].tolist()])
    formulae = (
        *(len(model.unknowns), len(model.covariates), model.derivatives, model.outputs),
        *(tuple(block.items()) for block in (model.initial, model.lag, model.duration, model.bioavailability)),
        tuple(map(model.bolus_compartment, model.duration)),
        model.compartments and tuple(model.compartments.rate_constants),
        (model.multipliers, model.dose_multiplier),
    )
    drifts = (schedule.sloped, schedule.gentle)
    cells = multiplying(model, set(schedule.boluses["input"][schedule.boluses["amount"] > 0].tolist()))
    return _generate(_Request(model, formulae, dosed, schedule.infused, *drifts, cells, register_width()))


@lru_cache(maxsize=8)  # An analysis binds one model to many regimens, which mostly need the same kernels.
def _generate(request: _Request) -> Program:
    model, dosed, infused, sloped = request.model, request.dosed, request.infused, request.sloped
    size = len(model.derivatives)
    inputs = max(dosed, default=0) + 1
    in_time = {rate(k): ZERO for k in indices(model.expressions, "rate") | {0} if k not in infused}
    in_time |= {rate(k): rate(k) * model.dose_multiplier for k in infused}
    for k in sorted(sloped):
        in_time[covariate(k)] = covariate(k) + symbol("covariate_slope", k) * (TIME - CONTROL["segment_time"])

    def timed(expressions: Sequence[Expr]) -> list[Expr]:
        return _clamp_undershoot(substitute(expressions, in_time))

    x, slope = _row_symbols("amount", size), _row_symbols("derivative", size)
    releases = _releases(model, dosed)
    derivatives, switch = freeze_switches(timed(_observable(model, releases)))
    outputs = timed(model.outputs)
    system = model.compartments
    closed_form = system is not None and not any(map(_varies, symbols(timed(system.rate_constants))))
    if system is not None and releases.keys() - {system.central}:
        closed_form = False  # It has a constant inflow only into the central compartment.
    if system is not None and closed_form:
        inflow = (rate(0) if 0 in infused else ZERO) + total(releases.values())
        after = system.advance(x, inflow, CONTROL["target"] - TIME)
        # A rate constant may use the rate of an input that is never infused.
        steppers = closed_form_steppers(substitute(after, in_time))
    else:
        drifting = {k: in_time[covariate(k)] for k in sorted(sloped)}
        steppers = steppers_for(derivatives, indices(outputs, "amount"), request.multiplying, drifting, request.gentle)

    lanes_share_events = switch is None and not releases and all(lag is ZERO for lag in model.lag.values())
    leap = steppers.leap if lanes_share_events else None

    dose = _dose_kernel(model, inputs)
    initial = timed([model.initial.get(k, ZERO) for k in range(size)])
    invariants, repeated = _hoist(
        [
            Kernel("find_switch", {} if switch is None else {CONTROL["switch"]: switch}),
            Kernel("differentiate", dict(zip(slope, derivatives, strict=True))),
            Kernel("observe", dict(zip(_row_symbols("output", len(outputs)), outputs, strict=True))),
            *steppers.kernels,
            *(leap_kernels(leap) if leap else []),
        ]
    )
    counts = {
        **dict.fromkeys(("amount", "derivative"), size),
        **dict.fromkeys(("rate", "release", "lag", "duration", "bioavailability"), inputs),
        **dict.fromkeys(("covariate", "covariate_slope", "dose_covariate"), len(model.covariates)),
        "parameter": len(model.unknowns),
        "output": len(outputs),
        "invariant": len(invariants),
    }
    order = list(CONTROL.values())
    first_rows = {}
    for kind in MODEL_ROWS:
        first_rows[kind] = len(order)
        order += _row_symbols(kind, counts[kind])
    prepare = Kernel("prepare", invariants | steppers.prepared)
    kernels = [prepare, Kernel("initialise", dict(zip(x, initial, strict=True))), dose, *repeated]
    if leap:
        kernels += [replace(k, name=FOR_ALL_LANES[k.name], flags=ONE) for k in kernels if k.name in FOR_ALL_LANES]
    width = min(2 * request.register, LANES)
    text = lower(kernels, {name: row for row, name in enumerate(order)}, LANES, width)
    first_multiplier = len(model.unknowns) - model.multipliers
    doses_vary = any(name.op != "parameter" or name.index >= first_multiplier for name in symbols(dose.expressions))
    paced = TIME in symbols(freeze_switches(list(model.derivatives))[0])
    return Program(
        *(text, counts, first_rows, width),
        multiplying=request.multiplying,
        closed_form=closed_form,
        has_stiff_stepper=any(kernel.name == STIFF for kernel in kernels),
        advance_needs_derivatives=any(
            k.name == "advance" and not k.assignments.keys().isdisjoint(slope) for k in kernels
        ),
        doses_vary=doses_vary,
        switches=switch is not None,
        paced=paced,
        linear=CONTROL["exact"] in steppers.prepared,
        lockstep=leap is not None,
        expires=CONTROL["expiry"] in steppers.prepared,
    )


def _releases(model: Model, dosed: frozenset[int]) -> dict[int, Expr]:
    """The rate at which boluses that have a duration enter each compartment, by its index."""
    releases: dict[int, Expr] = {}
    for input in sorted(dosed & model.duration.keys()):
        compartment = model.bolus_compartment(input)
        releases[compartment] = releases.get(compartment, ZERO) + symbol("release", input)
    return releases


def _observable(model: Model, releases: Mapping[int, Expr]) -> list[Expr]:
    """The derivatives with the `releases`, and with 0 for each compartment that no output depends on.

    Such a compartment, for an AUC or urine, may grow for ever and so would prevent a steady state.
    """
    seen = model.observable
    return [change + releases.get(k, ZERO) if k in seen else ZERO for k, change in enumerate(model.derivatives)]


def _row_symbols(kind: str, count: int) -> list[Expr]:
    return [symbol(kind, k) for k in range(count)]


def _dose_kernel(model: Model, inputs: int) -> Kernel:
    """The kernel that computes lag, duration and bioavailability, at the time and covariates of the dose's own row."""
    at_dose = {covariate(k): symbol("dose_covariate", k) for k in range(len(model.covariates))}
    values = [model.lag.get(k, ZERO) for k in range(inputs)]
    values += [model.bioavailability.get(k, ONE) * model.dose_multiplier for k in range(inputs)]
    values += [model.duration.get(k, ZERO) for k in range(inputs)]
    targets = [row for kind in ("lag", "bioavailability", "duration") for row in _row_symbols(kind, inputs)]
    values = substitute(values, {TIME: CONTROL["dose_time"], **at_dose})
    return Kernel("dose", dict(zip(targets, values, strict=True)))


def _clamp_undershoot(expressions: list[Expr]) -> list[Expr]:
    """Rewrite roots and fractional powers so that an amount below zero only by integration error counts as zero."""

    def rule(node: Expr) -> Expr:
        whole_power = node.op == "pow" and node.args[1].op == "constant" and node.args[1].value % 1 == 0
        if node.op not in ("pow", "sqrt") or whole_power:
            return node
        amounts = [amount(k) for k in indices(node.args[:1], "amount")]
        clamped = {x: where((x < 0) & (x > -1000 * CONTROL["atol"]), 0, x) for x in amounts}
        return apply(node.op, *substitute(node.args[:1], clamped), *node.args[1:])

    return rewrite(expressions, rule)


def _varies(name: Expr) -> bool:
    return name.op not in ("parameter", "covariate", "covariate_slope")


def _hoist(kernels: list[Kernel]) -> tuple[dict[Expr, Expr], list[Kernel]]:
    """Move subexpressions that depend only on parameters and covariates into rows. Gives those rows' assignments."""
    roots = [expression for kernel in kernels for expression in kernel.expressions]
    varying: set[Expr] = set()
    needed = list(roots)
    for node in walk(roots):
        if (node.is_symbol and _varies(node)) or not varying.isdisjoint(node.args):
            varying.add(node)
            needed += node.args
    invariant = dict.fromkeys(node for node in needed if node.args and node not in varying)
    stored = {node: symbol("invariant", k) for k, node in enumerate(invariant)}

    def using_stored(kernel: Kernel) -> Kernel:
        values = substitute(kernel.expressions, stored)
        flags = None if kernel.flags is None else values.pop()
        return Kernel(kernel.name, dict(zip(kernel.assignments, values, strict=True)), flags)

    return {row: node for node, row in stored.items()}, [using_stored(kernel) for kernel in kernels]
