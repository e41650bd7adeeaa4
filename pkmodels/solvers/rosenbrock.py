"""The stepper for stiff equations: Steinebach's Rodas5P (2023), on the equations' symbolic Jacobian.

A Rosenbrock method solves linear systems where an implicit one would iterate, so all lanes do the same work.
"""

from pkmodels.expressions import Expr, total
from pkmodels.model import TIME
from pkmodels.solvers.calculus import differentiated, jacobian
from pkmodels.solvers.matrices import Shifted
from pkmodels.solvers.state import CONTROL
from pkmodels.solvers.step_control import Equations, Trial, adaptive_step

# The coefficients are in the form of Hairer and Wanner (1996, section IV.7), and have a row for each stage.
_GAMMA = 0.21193756319429014
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892),
        *(34.28646028294783, -19.097331116725623, -28.087943162872662),
    ),
    (
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
)
_NODES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)

STEP_BUDGET = 2000
"""Steps between two events, after which a lane gives up and its pair goes to CVODE."""


def stiff_step(equations: Equations) -> dict[Expr, Expr]:
    return adaptive_step(equations, lambda h: trial_step(equations, h))


def trial_step(equations: Equations, h: Expr) -> Trial:
    x, per_step = equations.amounts, 1 / h
    system = Shifted(per_step * (1 / _GAMMA), jacobian(equations.derivatives, x))
    drift = differentiated(equations.derivatives, TIME)
    increments: list[list[Expr]] = []
    for a, c, node, d in zip(_A, _C, _NODES, _D, strict=True):
        stage = [sum((w * k[i] for w, k in zip(a, increments, strict=True)), x[i]) for i in range(len(x))]
        right = [
            slope + d * h * drift[i] + per_step * total(w * k[i] for w, k in zip(c, increments, strict=True))
            for i, slope in enumerate(equations.at(TIME + node * h, stage))
        ]
        increments.append(system.solve(right))
    has_no_slope = ~(total(abs(slope) for slope in equations.derivatives) < float("inf"))
    return Trial(
        {row: value + last for row, value, last in zip(x, stage, increments[-1], strict=True)},
        increments[-1],
        lambda accepted, needed: has_no_slope | (CONTROL["steps"] >= STEP_BUDGET),
    )
