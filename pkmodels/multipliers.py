"""A model whose parameters and doses can change from one of a subject's periods to the next.

Each quantity that varies gets a multiplier. A solver's row has the model's own unknowns, then the multipliers of the
subject's first period, then those of its second, and so on.
"""

from collections.abc import Sequence
from dataclasses import replace

from pkmodels.errors import InputError, listing, located, shortened, suggestion
from pkmodels.expressions import ONE, smaller
from pkmodels.model import FixedEffect, Model, Parameter, parameter
from pkmodels.variation import BIOAVAILABILITY


def quantities_that_can_vary(model: Model) -> list[str]:
    """The names of the parameters and the fixed effects that are positive, and then bioavailability.

    A value that may change its sign has no CV, and multiplying it would not be a variation about it.
    """
    names = [each.name for each in model.parameters if each.lower >= 0]
    names += [each.name for each in model.fixed_effects if each.start > 0]
    return list(dict.fromkeys([*names, BIOAVAILABILITY]))


def require_able_to_vary(model: Model, quantity: str) -> None:
    """Raise InputError unless this quantity can vary within a subject."""
    able = quantities_that_can_vary(model)
    if quantity in able:
        return
    problem = (
        f"'{shortened(quantity)}' cannot vary within a subject. Name a positive parameter of #Pri, or bioavailability: "
        f"{listing(able, most=20)}.{suggestion(quantity, able)}"
    )
    raise InputError(located(problem, model.source))


def may_be_fraction(unknown: Parameter) -> bool:
    """Whether the range of a parameter ends at 1 or below, or did before it was widened."""
    return unknown.upper <= 1 or unknown.is_fraction


def with_multipliers(model: Model, quantities: Sequence[str]) -> Model:
    """The model with a multiplier for each of these quantities, as its last fixed effects.

    A parameter's range is that of the subjects' own values, so its product may leave the range: a patient can get worse
    than anyone who was studied. But the product stops at 1 if the parameter may be a fraction.
    """
    names = [each.name for each in model.unknowns]
    replacements = {}
    dose_multiplier = ONE
    for column, quantity in enumerate(quantities, start=len(names)):
        multiplier = parameter(column)
        if quantity not in names:
            require_able_to_vary(model, quantity)
            dose_multiplier = multiplier
            continue
        index = names.index(quantity)
        product = parameter(index) * multiplier
        if may_be_fraction(model.unknowns[index]):
            product = smaller(product, 1)
        replacements[parameter(index)] = product

    # The effects' own values are never used, since each row that is solved has its multipliers.
    effects = [FixedEffect.around(f"multiplier of {quantity}", 1) for quantity in quantities]
    return replace(
        model.with_replaced(replacements),
        fixed_effects=(*model.fixed_effects, *effects),
        multipliers=len(quantities),
        dose_multiplier=dose_multiplier,
    )
