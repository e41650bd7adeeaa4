"""What the paper's annealers share: Corana's proposals and step control, and Goffe's stopping rule."""

import math
from dataclasses import dataclass

import numpy as np

from npsa.fitters.method import Method
from npsa.options import require_between, require_count
from pkmodels.arrays import Booleans, Floats
from pkmodels.native.jit import compiled

_LOOK_BACK = 4  # Goffe's Neps


@dataclass(frozen=True, kw_only=True)
class Annealer(Method):
    """A method with an annealing schedule."""

    t0: float = 60.0
    rt: float = 0.85
    ns: int = 20
    nt: int = 10
    eps: float = 1e-4
    max_cycles: int = 1000

    def __post_init__(self) -> None:
        require_between("t0", self.t0, 0)
        require_between("rt", self.rt, 0, 1)
        require_between("eps", self.eps, 0)
        for name in ("ns", "nt", "max_cycles"):
            require_count(name, getattr(self, name))


@compiled
def propose(value: float, step: float, lower: float, upper: float, uniform: float, spare: float) -> float:
    """A uniform move of at most `step`. One that leaves the range is redrawn within it."""
    moved = value + step * (2 * uniform - 1)
    return moved if lower <= moved <= upper else lower + spare * (upper - lower)


@compiled
def accepts(gain: float, temperature: float, uniform: float) -> bool:
    """Metropolis' rule. A gain of NaN is a move between impossible states, and lets the chain wander out."""
    return not gain < 0 or uniform < math.exp(gain / temperature)


def adjusted(steps: Floats, acceptance: Floats, widths: Floats) -> Floats:
    """Steer each step towards 40 to 60% acceptance."""
    longer = 1 + 2 * (acceptance - 0.6).clip(0) / 0.4
    shorter = 1 + 2 * (0.4 - acceptance).clip(0) / 0.4
    return np.minimum(steps * longer / shorter, widths)


def frozen(finals: list[Floats], best: Floats, eps: float) -> Booleans:
    """Whether each chain's last final value is near its best, and near those of the temperatures before."""
    if len(finals) <= _LOOK_BACK:
        return np.zeros(len(best), bool)
    earlier = [best, *finals[-1 - _LOOK_BACK : -1]]
    return np.asarray(np.isclose(finals[-1], earlier, rtol=0, atol=eps).all(axis=0))
