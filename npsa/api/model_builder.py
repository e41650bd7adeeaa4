"""The class `ModelBuilder`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError
from pkmodels.expressions import ZERO, Expr, indices, substitute, symbol
from pkmodels.model import (
    MAX_INDEX,
    NOWHERE,
    TIME,
    Covariate,
    FixedEffect,
    Model,
    Parameter,
    amount,
    checked_name,
    covariate,
    parameter,
    rate,
)
from pkmodels.quantity import Quantity, expression_of

Value = Quantity | float


class ModelBuilder:
    """Write a model in Python: declare its parts, connect the compartments, add outputs, and build.

    What the declarations give back combines by Python's operators and by NumPy's functions, such as `np.exp`,
    `np.maximum` and `np.where`. Inputs and outputs count from 1, as in the data.

    Parameters
    ----------
    name : str, default "Python model"
        What messages and summaries call the model.

    Examples
    --------
    >>> m = npsa.ModelBuilder("one compartment")
    >>> cl, v = m.parameter("cl", 0.5, 20), m.parameter("v", 5, 80)
    >>> central = m.compartment("central")
    >>> m.infusion(central)
    >>> m.flow(central, None, cl * central / v)
    >>> m.output(central / v, assay=(0.2, 0.06, 0, 0))
    >>> m.build()
    <Model one compartment: cl, v>
    """

    def __init__(self, name: str = "Python model") -> None:
        self._name = name
        self._parameters: list[Parameter] = []
        self._fixed_effects: list[FixedEffect] = []
        self._covariates: list[Covariate] = []
        self._compartments: list[str] = []
        self._derivatives: list[Expr] = []
        self._initial: dict[int, Expr] = {}
        self._boluses: dict[int, tuple[int, Expr | None, Expr | None]] = {}
        self._infused: set[int] = set()
        self._outputs: list[Expr] = []
        self._assays: list[OutputAssay] = []
        self._scales: list[tuple[ErrorScale, ErrorScale | None]] = []
        self._families: list[str | None] = []

    @property
    def time(self) -> Any:
        """The time within the occasion, for use in formulae."""
        return Quantity(TIME, self)

    def parameter(self, name: str, low: float, high: float) -> Any:
        """Declare a random parameter, and give it for use in formulae.

        Parameters
        ----------
        name : str
            Its name in the results.
        low, high : float
            Its hard bounds.
        """
        self._parameters.append(Parameter(self._new(name), float(low), float(high)))
        return Quantity(parameter(len(self._parameters) - 1), self)

    def fixed_effect(self, name: str, start: float) -> Any:
        """Declare an unknown that all subjects share, and give it for use in formulae.

        Parameters
        ----------
        name : str
            Its name in the results.
        start : float
            Its starting value. `read_model(model, ranges=...)` changes where it is searched.
        """
        self._fixed_effects.append(FixedEffect.around(self._new(name), float(start)))
        return Quantity(symbol("fixed_effect", len(self._fixed_effects) - 1), self)

    def covariate(self, name: str, *, carry_forward: bool = False) -> Any:
        """Declare a covariate, and give it for use in formulae.

        Parameters
        ----------
        name : str
            The data's column.
        carry_forward : bool, default False
            Hold each value until the next, and do not interpolate.
        """
        self._covariates.append(Covariate(self._new(name), carry_forward))
        return Quantity(covariate(len(self._covariates) - 1), self)

    def compartment(self, name: str, *, initial: Value = 0) -> Any:
        """Declare a compartment. In formulae it stands for the amount in it.

        Parameters
        ----------
        name : str
            Its name in the saved model.
        initial : formula or float, default 0
            The amount at the start of an occasion.
        """
        start = self._steady(initial, f"the initial amount of {name}")
        self._compartments.append(self._new(name))
        self._derivatives.append(ZERO)
        if start is not ZERO:
            self._initial[len(self._compartments) - 1] = start
        return Quantity(amount(len(self._compartments) - 1), self)

    def flow(self, source: Quantity | None, target: Quantity | None, rate: Value) -> None:
        """Move drug between two compartments.

        Parameters
        ----------
        source, target : compartment or None
            None is the outside, for production and for loss.
        rate : formula or float
            The amount that moves per unit of time.
        """
        moved = expression_of(rate, self)
        if source is not None:
            self._derivatives[self._number(source)] -= moved
        if target is not None:
            self._derivatives[self._number(target)] += moved

    def bolus(
        self, compartment: Quantity, *, input: int = 1, lag: Value | None = None, bioavailability: Value | None = None
    ) -> None:
        """Send the boluses of an input to a compartment. A dose that has no route is an error.

        Parameters
        ----------
        compartment : compartment
            Where they go.
        input : int, default 1
            The number in the data's INPUT.
        lag, bioavailability : formula or float, optional
            The delay of each bolus, and the fraction of it that arrives.
        """
        timing, share = (
            None if value is None else self._steady(value, what)
            for value, what in ((lag, "a lag"), (bioavailability, "a bioavailability"))
        )
        self._boluses[self._input(input, self._boluses, "bolus")] = self._number(compartment), timing, share

    def infusion(self, compartment: Quantity, *, input: int = 1) -> None:
        """Send the infusions of an input to a compartment.

        Parameters
        ----------
        compartment : compartment
            Where they go.
        input : int, default 1
            The number in the data's INPUT.
        """
        index = self._input(input, self._infused, "infusion")
        self.flow(None, compartment, Quantity(rate(index), self))
        self._infused.add(index)

    @staticmethod
    def emax(concentration: Value, emax: Value, ec50: Value, hill: Value | None = None) -> Any:
        """Give the formula emax C^hill / (ec50^hill + C^hill).

        Parameters
        ----------
        concentration, emax, ec50 : formula or float
            C, the greatest effect, and the concentration that has half of it.
        hill : formula or float, optional
            The Hill coefficient. Without it this is the plain Emax model.
        """
        driver, half = (concentration, ec50) if hill is None else (concentration**hill, ec50**hill)
        return emax * driver / (half + driver)

    def effect_compartment(self, name: str, concentration: Value, ke0: Value) -> Any:
        """Add a concentration that follows another with a delay, and takes no drug from it.

        Parameters
        ----------
        name : str
            Its name in the saved model.
        concentration, ke0 : formula or float
            What it follows, and the rate constant with which it does.
        """
        site = self.compartment(name)
        self.flow(None, site, ke0 * (concentration - site))
        return site

    def indirect_response(
        self, name: str, *, baseline: Value, kout: Value, production: Value = 1, loss: Value = 1
    ) -> Any:
        """Add a response R, with dR/dt = kout (baseline x production - R x loss).

        Parameters
        ----------
        name : str
            Its name in the saved model.
        baseline, kout : formula or float
            The response at the start, and the rate constant of its loss.
        production, loss : formula or float, default 1
            The drug acts through either: `1 - emax(...)` inhibits, and `1 + emax(...)` stimulates.
        """
        response = self.compartment(name, initial=baseline)
        self.flow(None, response, kout * (baseline * production - response * loss))
        return response

    def output(
        self,
        value: Value,
        *,
        assay: Sequence[float],
        gamma: float | None = None,
        lambda_: float | None = None,
        fix_error: bool = False,
        family: str | None = None,
    ) -> None:
        """Add the next OUTEQ, with an error model of its own.

        Parameters
        ----------
        value : formula
            What is observed.
        assay : four numbers
            C0 to C3 of the assay's SD.
        gamma, lambda_ : float, optional
            The starting value of one of the two, or of both. With neither, gamma starts at 1.
        fix_error : bool, default False
            Hold gamma and lambda at those values.
        family : {"normal", "lognormal", "student"}, optional
            The distribution of the residual error, as FAMILY in a model file. By default a fit takes it as normal.
        """
        expression = expression_of(value, self)
        output_assay = OutputAssay.of(assay)
        scales = ErrorScale.chosen(gamma, lambda_, fix_error)
        self._outputs.append(expression)
        self._assays.append(output_assay)
        self._scales.append(scales)
        self._families.append(None if family is None else str(family).lower())

    def build(self, *, degrees_of_freedom: int = 4, blunders: float = 0.0) -> Model:
        """Give the model, to be passed to `fit` and the other functions.

        Parameters
        ----------
        degrees_of_freedom : int, default 4
            Those of every output whose family is "student", from 2 to 30.
        blunders : float, default 0.0
            The share of all measurements that are blunders, as BLUNDERS in a model file.
        """
        if not (self._parameters and self._compartments and self._outputs):
            raise InputError(f"{self._name} needs at least one parameter, one compartment and one output.")
        first = len(self._parameters)
        effects = {symbol("fixed_effect", k): parameter(first + k) for k in range(len(self._fixed_effects))}

        def numbered(values: dict[int, Any]) -> dict[int, Expr]:
            return {key: substitute([value], effects)[0] for key, value in values.items() if value is not None}

        error = ErrorModel((), tuple(self._assays), degrees_of_freedom=degrees_of_freedom, blunder_share=blunders)
        if blunders or any(self._families):
            error = replace(error, families=tuple(family or "normal" for family in self._families))
        # An input with no route must not fall into the compartment of its number, as it would in a model file.
        nowhere = dict.fromkeys(range(len(self._compartments)), NOWHERE)
        return Model(
            parameters=tuple(self._parameters),
            derivatives=tuple(substitute(self._derivatives, effects)),
            outputs=tuple(substitute(self._outputs, effects)),
            error=error.with_scales(self._scales),
            fixed_effects=tuple(self._fixed_effects),
            covariates=tuple(self._covariates),
            initial=numbered(self._initial),
            lag=numbered({input: lag for input, (_, lag, _) in self._boluses.items()}),
            bioavailability=numbered({input: share for input, (_, _, share) in self._boluses.items()}),
            bolus_compartments=nowhere | {input: place for input, (place, _, _) in self._boluses.items()},
            compartment_names=tuple(self._compartments),
            source=self._name,
        )

    def _new(self, written: str) -> str:
        name = checked_name(written)
        declared = [item.name for item in (*self._parameters, *self._fixed_effects)]
        if name in (*declared, *self._compartments, *(item.name for item in self._covariates)):
            raise InputError(f"'{written}' is declared twice. Rename it.")
        return name

    def _number(self, compartment: Quantity) -> int:
        if (expression := expression_of(compartment, self)).op != "amount":
            raise InputError("this needs a compartment, as compartment() gave it, and not a formula.")
        return expression.index

    def _steady(self, value: Value, what: str) -> Expr:
        if indices([expression := expression_of(value, self)], "amount"):
            raise InputError(f"{what} cannot depend on a compartment. Use parameters and covariates.")
        return expression

    @staticmethod
    def _input(number: int, routed: Any, route: str) -> int:
        if number not in range(1, MAX_INDEX + 1):
            raise InputError(f"`input` is {number!r}, but must be a whole number from 1 to {MAX_INDEX}.")
        if number - 1 in routed:
            raise InputError(f"input {number} has a {route} route already. Give the second one another input.")
        return int(number) - 1
