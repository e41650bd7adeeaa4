"""Which amounts a patient may be given, and how one is chosen among them."""

import math
from dataclasses import dataclass

from pkmodels.errors import InputError


@dataclass(frozen=True, kw_only=True)
class DoseRules:
    """The limits on the amounts, and the way to choose among them.

    - An amount lies from `min_dose` to `max_dose`. If there are `sizes`, it is one of them.
    - The loss that is minimised is (target - mean)^2 + (1 - `bias_weight`) x variance. The mean and the variance are
      those of the level or AUC that is aimed at, over the patient's posterior.
    - `same_dose` says that the user asked for one amount for all the doses.
    - `compares_regimens` says that whole regimens are scored against one another, because least squares alone cannot
      answer. That is so with sizes, several intervals, a ceiling (a toxic limit), or a range with no value to aim at.
    """

    min_dose: float = 0.0
    max_dose: float = math.inf
    sizes: tuple[float, ...] | None = None
    bias_weight: float = 0.0
    same_dose: bool = False
    compares_regimens: bool = False

    def __post_init__(self) -> None:
        if not (0 <= self.min_dose < self.max_dose and 0 <= self.bias_weight <= 1):
            raise InputError("`min_dose` must be 0 or more and below `max_dose`, and `bias_weight` from 0 to 1.")
        if self.sizes is not None and not any(size > 0 for size in self.allowed_sizes):
            raise InputError(
                "none of the sizes is above 0 and from `min_dose` to `max_dose`. Add one, or widen the limits."
            )

    @property
    def allowed_sizes(self) -> list[float]:
        """The sizes that are within the limits, from the smallest up."""
        return sorted({size for size in self.sizes or () if self.min_dose <= size <= self.max_dose})

    @property
    def one_amount(self) -> bool:
        """Whether all the doses have one amount, so that none of them can load."""
        return self.same_dose or self.compares_regimens
