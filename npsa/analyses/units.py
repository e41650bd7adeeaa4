"""Writes the unit of a quantity, such as L/h, from the units that the user gave for time, doses and outputs.

Those units are in the user's `Labels`, under the keys "time", "dose", an output's number such as "1", or the name of
a covariate. A symbol is one factor of such a unit, such as mg or L. `labels.unit(key)` gives the unit as text,
which is "" if the user gave none.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from npsa.inputs.labels import Labels

Powers = dict[str | int, float]
"""A unit as a product of powers. A clearance, which is a dose over a level and a time, is
{"dose": 1, "1": -1, "time": -1}. A text is a key of `Labels`, and a number stands for a unit that is still unknown."""

# Each symbol's size, as a power of ten. Kilograms are left out, since they are of the body and not of the drug.
_MASSES = {"g": 0, "mg": -3, "ug": -6, "µg": -6, "μg": -6, "mcg": -6, "ng": -9, "pg": -12}
_MOLES = {"mol": 0, "mmol": -3, "umol": -6, "µmol": -6, "μmol": -6, "nmol": -9, "pmol": -12}
_VOLUMES = {"L": 0, "l": 0, "dL": -1, "mL": -3, "ml": -3}
_SIZES = _MASSES | _MOLES | _VOLUMES


class UnitConversion(NamedTuple):
    """The `factor` by which a value is to be multiplied, and the `unit` that it then has."""

    factor: float
    unit: str


def unit_text(powers: Powers, labels: Labels) -> str:
    """The unit as text, with what cancels taken out. It is "" if it has none, or needs a unit that was not given.

    Masses, moles and volumes that together come to a litre, a decilitre or a millilitre are written as that one volume.
    """
    symbols = _symbol_powers(powers, labels)
    volume_size = _volume_size(symbols)
    for volume_symbol, size in _VOLUMES.items():
        if size == volume_size:
            return _as_text(_with_one_volume(volume_symbol, symbols))
    return _as_text(symbols)


def in_litres(powers: Powers, labels: Labels) -> UnitConversion:
    """The conversion that puts a clearance or a volume in litres. If none does, its factor is 1 and the unit stays."""
    symbols = _symbol_powers(powers, labels)
    volume_size = _volume_size(symbols)
    if volume_size is None:
        return UnitConversion(1.0, unit_text(powers, labels))
    return UnitConversion(10.0**volume_size, _as_text(_with_one_volume("L", symbols)))


def doses_match_levels(labels: Labels) -> bool:
    """Whether the doses and the first output's levels are both of mass or both of moles, as far as the labels show.

    If they are not, as with doses in mg and levels in umol/L, the model must convert the doses.
    """
    dose_over_level = _symbol_powers({"dose": 1, "1": -1}, labels)
    return _total_power(dose_over_level, _MASSES) == 0 and _total_power(dose_over_level, _MOLES) == 0


def _symbol_powers(powers: Powers, labels: Labels) -> dict[str, float]:
    """The power of each symbol in a unit, such as {"L": 1, "h": -1}. It is empty if a unit that it needs is unknown."""
    symbols: dict[str, float] = {}
    for key, power in powers.items():
        if isinstance(key, int) or not labels.unit(key):
            return {}
        numerator, *denominators = re.split(r"\s*/\s*", labels.unit(key))
        symbols[numerator] = symbols.get(numerator, 0) + power
        for denominator in denominators:
            symbols[denominator] = symbols.get(denominator, 0) - power
    return {symbol: power for symbol, power in symbols.items() if power}


def _total_power(symbols: Mapping[str, float], kind: Mapping[str, int]) -> float:
    """The sum of the powers of the symbols of one kind, such as all the masses."""
    return sum(symbols.get(symbol, 0) for symbol in kind)


def _volume_size(symbols: Mapping[str, float]) -> float | None:
    """The litres, as a power of ten, that the masses, moles and volumes among the symbols come to together.

    Doses in ug over levels in ng/mL give ug·mL/ng, which is one litre, so 0. It is None if they come to no volume.
    """
    amounts_cancel = _total_power(symbols, _MASSES) == 0 and _total_power(symbols, _MOLES) == 0
    if not amounts_cancel or _total_power(symbols, _VOLUMES) != 1:
        return None
    return sum(_SIZES[symbol] * power for symbol, power in symbols.items() if symbol in _SIZES)


def _with_one_volume(volume_symbol: str, symbols: Mapping[str, float]) -> dict[str, float]:
    """The symbols, with this one volume in place of all their masses, moles and volumes."""
    others = {symbol: power for symbol, power in symbols.items() if symbol not in _SIZES}
    return {volume_symbol: 1, **others}


def _as_text(symbols: Mapping[str, float]) -> str:
    """The symbols as one unit, such as "mg·L/h/kg^0.75" or "1/h"."""

    def raised(symbol: str, power: float) -> str:
        return symbol if power == 1 else f"{symbol}^{power:g}"

    numerator = "·".join(raised(symbol, power) for symbol, power in symbols.items() if power > 0)
    denominators = [raised(symbol, -power) for symbol, power in symbols.items() if power < 0]
    if not denominators:
        return numerator
    return "/".join([numerator or "1", *denominators])
