"""The fitting methods with their options, as a caller chooses them. The algorithms are in `npsa.fitters`."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, ClassVar

from npsa.inputs.options import MOST_FIRST_ROUNDS, require_between, require_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.fitters.method import FitMethod


@dataclass(frozen=True, kw_only=True)
class Method:
    """Its fields are its options."""

    name: ClassVar[str]
    max_cycles: int

    def __post_init__(self) -> None:
        require_count("max_cycles", self.max_cycles)

    def _fitter(self) -> FitMethod:
        from npsa.fitters.registry import FITTERS

        return FITTERS[self.name](**asdict(self))


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    """The default method, which finds the highest likelihood in the least time.

    It stops when the bound on the log-likelihood left to gain is under 0.01, and a wider search confirms that.

    Parameters
    ----------
    max_cycles : int, default 100
        The most cycles. Most fits need fewer than ten.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.Hybrid(max_cycles=20)).converged
    True
    """

    name: ClassVar[str] = "hybrid"
    max_cycles: int = 100


@dataclass(frozen=True, kw_only=True)
class _Annealing(Method):
    max_cycles: int = 1000
    t0: float = 60.0
    rt: float = 0.85
    ns: int = 20
    nt: int = 10
    eps: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("t0", self.t0, 0)
        require_between("rt", self.rt, 0, 1)
        require_between("eps", self.eps, 0)
        require_count("ns", self.ns)
        require_count("nt", self.nt)


_ANNEALING_OPTIONS = """max_cycles : int, default 1000
        The most temperatures.
    t0 : float, default 60.0
        The first temperature of the annealing.
    rt : float, default 0.85
        The factor from one temperature to the next. It is between 0 and 1, and a larger one is slower and surer.
    ns : int, default 20
        The sweeps between two adjustments of the step sizes.
    nt : int, default 10
        The adjustments at each temperature.
    eps : float, default 0.0001
        The annealing stops when five temperatures end within this of each other."""


@dataclass(frozen=True, kw_only=True)
class OSAT(_Annealing):
    __doc__ = f"""NPSA-OSAT of Chen et al. (2023), which anneals one subject at a time and then weighs their optima.

    Fixed effects keep their starting values. So does gamma or lambda, until it is fitted with the weights.

    Parameters
    ----------
    {_ANNEALING_OPTIONS}

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.OSAT(rt=0.3, nt=2)).method
    'osat'
    """

    name: ClassVar[str] = "osat"


@dataclass(frozen=True, kw_only=True)
class NPSA(_Annealing):
    __doc__ = f"""NPSA of Chen et al. (2023), which anneals the whole distribution.

    Parameters
    ----------
    {_ANNEALING_OPTIONS}
    choice : int, default 3
        The paper's choice, 2 or 3. Choice 3 anneals one point for each subject, and the weights. Choice 2 keeps the
        weights equal while it anneals, and estimates them at the end.
    support_points : int, optional
        How many points choice 2 anneals; by default one for each subject. More allow finer weights.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.NPSA(choice=2, nt=1, max_cycles=2)).stop_reason
    'max_cycles'
    """

    name: ClassVar[str] = "npsa"
    choice: int = 3
    support_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.choice not in (2, 3):
            raise InputError(f"`choice` is {self.choice!r}, but must be 2 or 3.")
        if self.support_points is not None:
            require_count("support_points", self.support_points)
            if self.choice == 3:
                raise InputError("`support_points` is an option of choice 2. Choice 3 has one point per subject.")


@dataclass(frozen=True, kw_only=True)
class NPAG(Method):
    """Pmetrics' nonparametric adaptive grid. Fixed effects keep their starting values.

    Parameters
    ----------
    max_cycles : int, default 1000
        The most cycles.
    grid_points : int, optional
        The size of the starting grid; by default that of Pmetrics 2. That is 2,129 points for two parameters, and
        640,168 for thirteen. A prior replaces the grid.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.NPAG(grid_points=500, max_cycles=10)).method
    'npag'
    """

    name: ClassVar[str] = "npag"
    max_cycles: int = 1000
    grid_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.grid_points is not None:
            require_count("grid_points", self.grid_points)
            require_between("grid_points", self.grid_points, 0, 1e9)


@dataclass(frozen=True, kw_only=True)
class _WithoutSupportPoints(Method):
    max_cycles: int = MOST_FIRST_ROUNDS

    def _fitter(self) -> FitMethod:
        from npsa.engine.smooth_methods import SMOOTH_METHODS_BY_NAME

        return SMOOTH_METHODS_BY_NAME[self.name](**asdict(self))


_ROUNDS_OPTION = f"""max_cycles : int, default {MOST_FIRST_ROUNDS}
        The most rounds in which to find where the population lies. Most fits need fewer than ten."""


@dataclass(frozen=True, kw_only=True)
class SmoothMixture(_WithoutSupportPoints):
    __doc__ = f"""The smooth population alone, with no nonparametric fit before it. Its name is "smooth".

    The data choose its shape, its residual error and any variation within subjects. The run serves every analysis that
    does not ask for support points.

    Parameters
    ----------
    {_ROUNDS_OPTION}

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.SmoothMixture(max_cycles=10)).method
    'smooth'
    """

    name: ClassVar[str] = "smooth"


@dataclass(frozen=True, kw_only=True)
class LogNormal(_WithoutSupportPoints):
    __doc__ = f"""One multivariate log-normal population, as NONMEM and nlmixr2 fit it. Its name is "lognormal".

    The residual error and the variation within subjects are those that the model states, unless the fit is asked for
    others. The run has no support points.

    Parameters
    ----------
    {_ROUNDS_OPTION}
    diagonal : bool, default False
        Allow no correlation between the parameters, as with a diagonal OMEGA.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(data, model, method=npsa.LogNormal()).converged
    True
    """

    name: ClassVar[str] = "lognormal"
    diagonal: bool = False


NONPARAMETRIC_METHODS = (Hybrid.name, OSAT.name, NPSA.name, NPAG.name)
METHODS: dict[str, type[Hybrid | OSAT | NPSA | NPAG | SmoothMixture | LogNormal]] = {
    method.name: method for method in (Hybrid, OSAT, NPSA, NPAG, SmoothMixture, LogNormal)
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if method not in METHODS:
        raise InputError(f"the method is '{method}', but must be one of: {', '.join(METHODS)}.")
    return METHODS[method]()
