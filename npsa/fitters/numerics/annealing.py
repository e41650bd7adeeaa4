"""What the paper's annealers share: Corana's proposals and step control, and Goffe's stopping rule."""

import math
from typing import Any

import numpy as np

from pkmodels.arrays import Booleans, Floats
from pkmodels.native.jit import compiled

_LOOK_BACK = 4  # Goffe's Neps


@compiled
def propose(value: Any, step: Any, lower: Any, upper: Any, uniform: Any, spare: Any) -> Any:
    """A uniform move of at most `step`, for numbers or arrays. One that leaves the range is redrawn within it."""
    proposed = value + step * (2 * uniform - 1)
    outside = (proposed < lower) | (proposed > upper)
    # This is arithmetic rather than an `if` so that the same compiled code serves numbers and arrays.
    return (1 - outside) * proposed + outside * (lower + spare * (upper - lower))


@compiled
def accepts(gain: float, temperature: float, uniform: float) -> bool:
    """Metropolis' rule. A gain of NaN is a move between impossible states, and lets the chain wander out."""
    return not gain < 0 or uniform < math.exp(gain / temperature)


def adjusted(steps: Floats, acceptance: Floats, widths: Floats) -> Floats:
    """Steer each step towards 40 to 60% acceptance."""
    longer = 1 + 2 * (acceptance - 0.6).clip(0) / 0.4
    shorter = 1 + 2 * (0.4 - acceptance).clip(0) / 0.4
    return np.minimum(steps * longer / shorter, widths)


def frozen(finals: Floats, best: Floats, eps: float) -> Booleans:
    """Whether each chain's last value is near its best and those before. `finals` has a row per temperature."""
    if len(finals) <= _LOOK_BACK:
        return np.zeros(len(best), bool)
    earlier = [best, *finals[-1 - _LOOK_BACK : -1]]
    return np.asarray(np.isclose(finals[-1], earlier, rtol=0, atol=eps).all(axis=0))
