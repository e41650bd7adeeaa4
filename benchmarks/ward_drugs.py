"""The drugs of the simulated wards: each one's model file, true population, regimens and kinetics.

The wards judge npsa's solvers, so the kinetics are written out here and use none of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkmodels.arrays import Floats

# Each array has a value for each patient.
Parameters = dict[str, Floats]
Amounts = list[Floats]

# The longest steps of RK4, in hours, at which a saturable drug's levels are right to about 1e-5.
_LONGEST_STEP = 1.0
_LONGEST_INFUSING_STEP = 0.25


class DoseEvery(NamedTuple):
    """An amount that is repeated at an interval, in hours."""

    amount: float
    interval: float


@dataclass(frozen=True)
class WardDrug:
    """A structural model with its true population.

    Attributes
    ----------
    equations
        The model file, up to its residual error.
    population
        Each parameter's median, and the SD of its logarithm. They are log-normal and independent.
    regimens
        What the ward prescribes.
    duration
        The hours that an infusion lasts, or 0 for a bolus into the first compartment.
    additive_sd
        The constant part of the residual error's SD.
    advance
        Gives the amounts so many hours later, while the parameters and the rate of infusion are constant.
    compartments
        How many amounts there are.
    central
        Which of them is measured, counted from 0. The level is that amount over the parameter `v`.
    elimination
        The parameter that varies where clearance is said to.
    """

    equations: str
    population: dict[str, tuple[float, float]]
    regimens: tuple[DoseEvery, ...]
    duration: float
    additive_sd: float
    advance: Callable[[Amounts, Parameters, Floats, float], Amounts]
    compartments: int = 1
    central: int = 0
    elimination: str = "cl"


def _one_compartment(amounts: Amounts, parameters: Parameters, rate: Floats, hours: float) -> Amounts:
    ke = parameters["cl"] / parameters["v"]
    plateau = rate / ke
    return [plateau + (amounts[0] - plateau) * np.exp(-hours * ke)]


def _oral(amounts: Amounts, parameters: Parameters, rate: Floats, hours: float) -> Amounts:
    gut, central = amounts
    ka = parameters["ka"]
    ke = parameters["cl"] / parameters["v"]
    unabsorbed = np.exp(-hours * ka)
    remaining = np.exp(-hours * ke)
    return [gut * unabsorbed, central * remaining + gut * ka * (remaining - unabsorbed) / (ka - ke)]


def _two_compartments(amounts: Amounts, parameters: Parameters, rate: Floats, hours: float) -> Amounts:
    ke = parameters["cl"] / parameters["v"]
    kcp = parameters["q"] / parameters["v"]
    kpc = parameters["q"] / parameters["vp"]
    total = ke + kcp + kpc
    gap = np.sqrt(total**2 - 4 * ke * kpc)
    beta = (total - gap) / 2

    # By Sylvester's formula, the exponential of the rate matrix A is `of_identity` * I + `of_matrix` * A.
    slow_decay = np.exp(-hours * beta)
    of_matrix = (slow_decay - np.exp(-hours * (beta + gap))) / gap
    of_identity = slow_decay + beta * of_matrix

    # What decays is the distance from the plateau that the infusion would reach.
    central_plateau = rate / ke
    peripheral_plateau = central_plateau * kcp / kpc
    central = amounts[0] - central_plateau
    peripheral = amounts[1] - peripheral_plateau
    outflow = kcp * central - kpc * peripheral
    return [
        central_plateau + of_identity * central - of_matrix * (ke * central + outflow),
        peripheral_plateau + of_identity * peripheral + of_matrix * outflow,
    ]


def _saturable(amounts: Amounts, parameters: Parameters, rate: Floats, hours: float) -> Amounts:
    half_saturating = parameters["km"] * parameters["v"]

    def slope(amount: Floats) -> Floats:
        return rate - parameters["vmax"] * amount / (half_saturating + amount)

    longest_step = _LONGEST_INFUSING_STEP if rate.any() else _LONGEST_STEP
    steps = math.ceil(hours / longest_step)
    step = hours / steps
    amount = amounts[0]
    for _ in range(steps):
        k1 = slope(amount)
        k2 = slope(amount + step / 2 * k1)
        k3 = slope(amount + step / 2 * k2)
        k4 = slope(amount + step * k3)
        amount = amount + step / 6 * (k1 + 2 * (k2 + k3) + k4)
    return [amount]


_INFUSIONS = (DoseEvery(1000, 12), DoseEvery(750, 12), DoseEvery(750, 8))

ONE_COMPARTMENT = WardDrug(
    equations="#Pri\nCL, 0.1, 30\nV, 10, 250\n#Sec\nKe = CL/V\n#Out\nY(1) = X(1)/V\n",
    population={"cl": (4, 0.35), "v": (60, 0.25)},
    regimens=_INFUSIONS,
    duration=1,
    additive_sd=0.3,
    advance=_one_compartment,
)
ORAL = WardDrug(
    equations="#Pri\nKa, 0.1, 8\nCL, 0.2, 40\nV, 10, 400\n#Sec\nKe = CL/V\n#Out\nY(1) = X(2)/V\n",
    population={"ka": (1.2, 0.4), "cl": (5, 0.35), "v": (70, 0.25)},
    regimens=(DoseEvery(300, 12), DoseEvery(200, 12), DoseEvery(400, 12)),
    duration=0,
    additive_sd=0.05,
    advance=_oral,
    compartments=2,
    central=1,
)
TWO_COMPARTMENTS = WardDrug(
    equations=(
        "#Pri\nCL, 0.1, 30\nV, 8, 150\nQ, 1, 30\nVp, 8, 200\n#Sec\nKe = CL/V\nKcp = Q/V\nKpc = Q/Vp\n"
        "#Out\nY(1) = X(1)/V\n"
    ),
    population={"cl": (4, 0.35), "v": (35, 0.25), "q": (7, 0.3), "vp": (45, 0.3)},
    regimens=_INFUSIONS,
    duration=1,
    additive_sd=0.3,
    advance=_two_compartments,
    compartments=2,
)
SATURABLE = WardDrug(
    equations=(
        "#Pri\nVmax, 5, 300\nKm, 0.5, 25\nV, 30, 600\n#Dif\nXP(1) = RATEIV(1) - Vmax*X(1)/(Km*V + X(1))\n"
        "#Out\nY(1) = X(1)/V\n"
    ),
    population={"vmax": (60, 0.25), "km": (4, 0.3), "v": (150, 0.25)},
    regimens=(DoseEvery(300, 12), DoseEvery(200, 12), DoseEvery(350, 12)),
    duration=1,
    additive_sd=0.03,
    advance=_saturable,
    elimination="vmax",
)
