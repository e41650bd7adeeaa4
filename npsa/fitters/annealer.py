"""The options and the state that the two annealing methods, NPSA and OSAT, share."""

from dataclasses import dataclass

from npsa.fitters.method import Fitter, State, StateType
from pkmodels.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class AnnealingState(State):
    """`finals` has the chains' values at the end of each temperature; `adjustments` counts within this one."""

    finals: Floats
    adjustments: int = 0


@dataclass(frozen=True, kw_only=True)
class Annealer(Fitter[StateType]):
    """A method with an annealing schedule. One of its steps is `ns` sweeps and an adjustment."""

    t0: float
    rt: float
    ns: int
    nt: int
    eps: float
    max_cycles: int

    def _temperature(self, state: AnnealingState) -> float:
        return max(self.t0 * self.rt**state.cycle, 1e-300)
