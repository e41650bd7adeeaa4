"""Makes slowly drifting covariates cheap, by Taylor polynomials in time.

A term such as WT**0.75 would cost a logarithm and an exponential at every stage of every step, which is more than all
the rest. Its polynomial is worked out once for each stretch of the covariates. The event loop works it out afresh
before it could be a tenth of the tolerance off. CVODE always uses the formulae themselves.
"""

from collections.abc import Mapping, Sequence

from pkmodels.expressions import ONE, ZERO, Expr, apply, larger, sqrt, substitute, total, walk, where
from pkmodels.model import TIME
from pkmodels.solvers.state import CONTROL

Series = list[Expr]
"""The coefficients of the powers of the time since `segment_time`, lowest first."""

_DEGREE = 4
_COSTLY = ("pow", "exp", "log", "sqrt", "div")
_ORDERS = range(1, _DEGREE + 1)


def with_polynomials(
    roots: Sequence[Expr], drifting: Mapping[Expr, tuple[Expr, Expr]]
) -> tuple[list[Expr], Expr | None]:
    """Rewrite the roots, and give the time until which they then hold, or None if nothing was replaced.

    `drifting` maps the expression of each covariate at the current time to its value at `segment_time` and its slope.
    """
    expander, costly, needed = _Expander(drifting), set[Expr](), list(roots)
    for node in walk(roots):
        if not expander.expand(node):
            needed += node.args
        elif node in expander.series and (node.op in _COSTLY or not costly.isdisjoint(node.args)):
            costly.add(node)
    elapsed, replaced = TIME - CONTROL["segment_time"], {}
    for node in filter(costly.__contains__, needed):
        replaced[node] = ZERO
        for coefficient in reversed(expander.series[node]):
            replaced[node] = coefficient + elapsed * replaced[node]
    if not replaced:
        return list(roots), None
    # The first term left out is at most about (rate x elapsed) to the power of the degree plus one.
    rate = total(map(_rate, expander.curved))
    reach = apply("rough_pow", 0.1 * CONTROL["rtol"], 1 / (_DEGREE + 1)) / rate
    return substitute(roots, replaced), CONTROL["segment_time"] + apply("coarse", reach)


def _rate(series: Sequence[Expr]) -> Expr:
    """The later terms count where the first two are 0, as they are for the cube of a covariate at its centre."""
    later = larger(apply("rough_pow", abs(series[3]) + 1e-30, 1 / 3), sqrt(sqrt(abs(series[4]))))
    return larger(larger(abs(series[1]) + sqrt(abs(series[2])), later), 0)


class _Expander:
    """`series` has the nodes that change smoothly with the covariates. `curved` has the logarithms that limit them."""

    def __init__(self, drifting: Mapping[Expr, tuple[Expr, Expr]]) -> None:
        self.series = {node: [*pair, *[ZERO] * (_DEGREE - 1)] for node, pair in drifting.items()}
        self.curved: dict[tuple[Expr, ...], None] = {}
        self._steady: set[Expr] = set()

    def expand(self, node: Expr) -> bool:
        """Take in a node, after its arguments. Says whether it is steady or has a series."""
        if node in self.series:
            return True
        if node.op in ("constant", "parameter", "covariate") or (node.args and self._steady.issuperset(node.args)):
            self._steady.add(node)
            return True
        is_smooth = node.args and all(arg in self.series or arg in self._steady for arg in node.args)
        if is_smooth and (found := self._combined(node)):
            self.series[node] = found
        return node in self.series

    def _of(self, node: Expr) -> Series:
        return self.series.get(node) or [node, *[ZERO] * _DEGREE]

    def _combined(self, node: Expr) -> Series | None:
        op, first, last = node.op, node.args[0], node.args[-1]
        a, b = self._of(first), self._of(last)
        if op in ("add", "sub"):
            return [p + q if op == "add" else p - q for p, q in zip(a, b, strict=True)]
        if op == "neg":
            return [-p for p in a]
        if op == "mul":
            return None if _is_cut_short(a, b) else _product(a, b)
        if op == "where" and first in self._steady:
            return [where(first, p, q) for p, q in zip(self._of(node.args[1]), b, strict=True)]
        if op == "pow" and last.op == "constant" and last.value in (2, 3):
            if last.value * _degree(a) > _DEGREE > _degree(a):
                return None
            return _product(a, a) if last.value == 2 else _product(a, _product(a, a))
        if op == "div":
            return _product(a, self._exponential(1 / b[0], [-q for q in self._logarithm(last)]))
        if op == "log":
            return self._limiting(self._logarithm(first))
        if op == "exp":
            return self._exponential(apply("exp", a[0]), a)
        if op == "sqrt":
            return self._exponential(sqrt(a[0]), [0.5 * p for p in self._limiting(self._logarithm(first))])
        if op == "pow":
            return self._exponential(a[0] ** b[0], _product(b, self._limiting(self._logarithm(first))))
        return None

    def _limiting(self, series: Sequence[Expr]) -> Series:
        if series[1] is not ZERO:
            self.curved[(ZERO, *series[1:])] = None
        return list(series)

    def _logarithm(self, node: Expr) -> Series:
        a = self._of(node)
        logarithm = [apply("log", a[0])]
        for k in _ORDERS:
            rest = a[k] - total(j / k * logarithm[j] * a[k - j] for j in range(1, k))
            # Something that is 0 and stays 0, such as a parameter at the end of its range, must not give NaN.
            logarithm.append(ZERO if rest is ZERO else where(apply("eq", rest, 0), 0, rest * (1 / a[0])))
        return logarithm

    def _exponential(self, value: Expr, exponent: Series) -> Series:
        """The series of `value` times the exponential of the change in `exponent`."""
        self._limiting(exponent)
        relative = [ONE]
        for k in _ORDERS:
            relative.append(total(j / k * exponent[j] * relative[k - j] for j in range(1, k + 1)))
        return [value * term for term in relative]


def _degree(series: Series) -> int:
    return max((k for k, term in enumerate(series) if term is not ZERO), default=0)


def _is_cut_short(a: Series, b: Series) -> bool:
    """Whether their product would lose terms of a plain polynomial, whose size no rate foretells."""
    return min(_degree(a), _degree(b)) < _DEGREE < _degree(a) + _degree(b)


def _product(a: Series, b: Series) -> Series:
    return [total(a[j] * b[k - j] for j in range(k + 1)) for k in range(_DEGREE + 1)]
