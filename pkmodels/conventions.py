"""The choices in reading a data file. Their defaults are also those of the public functions."""

from dataclasses import dataclass, fields

from pkmodels.errors import InputError

_CHOICES = {
    "date_order": (None, "dmy", "mdy", "ymd"),
    "addl_minus_one": ("steady-state", "one-dose"),
    "covariates": ("interpolate", "step-at-doses"),
    "initial": ("every-occasion", "first-occasion"),
}


def keyword_of(convention: str) -> str:
    """The public functions' keyword for a convention. A run records the convention under its own name."""
    if convention == "covariates":
        return "interpolation"
    return convention


@dataclass(frozen=True)
class Conventions:
    """How to read a data file where the file does not say, or where Pmetrics' versions differ. See `npsa.read_data`."""

    date_order: str | None = None
    addl_minus_one: str = "steady-state"
    covariates: str = "interpolate"
    initial: str = "every-occasion"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                words = ", ".join(filter(None, choices))
                raise InputError(f"`{keyword_of(name)}` is {value!r}, but must be one of: {words}.")

    @property
    def chosen(self) -> dict[str, str]:
        """The conventions that differ from their defaults, by name."""
        return {item.name: value for item in fields(self) if (value := getattr(self, item.name)) != item.default}

    @property
    def staircase(self) -> bool:
        """Whether covariates change in steps at doses, as in Pmetrics 2, instead of being interpolated."""
        return self.covariates == "step-at-doses"
