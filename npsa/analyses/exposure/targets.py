"""A target: conditions that must all hold, and the MICs at which they are judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.analyses.exposure.conditions import Condition, require_fraction
from npsa.analyses.limits import require_at_most, require_short
from npsa.inputs.mic_table import read_mic_distribution
from npsa.inputs.options import require_between
from npsa.inputs.sources import TableSource
from pkmodels.errors import InputError


@dataclass(frozen=True)
class Target:
    """Conditions that must all hold, at each of some MICs.

    `mics` is one NaN if no condition needs any. If there is a distribution, `isolates` has each MIC's share, and
    `messages` are from the reading of its table.
    """

    conditions: list[Condition]
    mics: list[float]
    isolates: list[float] | None
    free_fraction: float
    messages: list[str]

    @classmethod
    def of(
        cls,
        conditions: list[Condition],
        mics: Sequence[float] | None,
        distribution: TableSource | None,
        free_fraction: float,
    ) -> "Target":
        require_short("MICs", mics)
        listed = [] if mics is None else np.atleast_1d(mics).tolist()
        for mic in listed:
            require_between("an MIC", mic, 0)
        require_between("free_fraction", free_fraction, 0)
        require_fraction("free_fraction", free_fraction)
        if not conditions:
            raise InputError('give `targets` such as "auc24/mic >= 400", or `measure` with `success`.')
        shares, messages = ({}, []) if distribution is None else read_mic_distribution(distribution)
        listed = sorted({*listed, *shares}) if shares else list(dict.fromkeys(listed))
        require_at_most("MICs", len(listed))
        if not any(each.by_mic for each in conditions):
            if listed or free_fraction < 1:
                raise InputError("no condition has an MIC in it, so MICs and a free fraction would do nothing.")
            return cls(conditions, [np.nan], None, 1.0, [])
        if not listed:
            raise InputError("the target needs an MIC. Give `mics`, or `mic_distribution`.")
        isolates = [shares.get(mic, 0.0) for mic in listed] if shares else None
        return cls(conditions, listed, isolates, free_fraction, messages)

    @property
    def words(self) -> list[str]:
        return [each.words(self.free_fraction) for each in self.conditions]

    def per_day(self) -> "Target":
        return replace(self, conditions=[each.per_day() for each in self.conditions])


def parsed_conditions(written: str | Sequence[str]) -> list[Condition]:
    require_short("conditions", written)
    return [Condition.parsed(each) for each in ([written] if isinstance(written, str) else written or ())]
