"""The target of a dosing study: conditions that must all hold, and the MICs at which they are judged.

A condition sets limits on one measure of exposure, as "auc24/mic >= 400" does. It is `by_mic` if it has an MIC in it. A
span is the time over which a study measures exposure.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.analyses.exposure.conditions import Condition, require_fraction
from npsa.analyses.limits import require_at_most, require_short
from npsa.inputs.mic_table import read_mic_distribution
from npsa.inputs.options import named, require_between
from npsa.inputs.sources import TableSource
from pkmodels.errors import InputError


@dataclass(frozen=True)
class Target:
    """Conditions that must all hold, at each of some MICs.

    - `mics` is one NaN if no condition has an MIC in it.
    - `isolates` has each MIC's share of the isolates, if a distribution of MICs was given. Otherwise it is None.
    - `free_fraction` is the share of the drug that is unbound, which alone is set against an MIC.
    - `messages` are from the reading of the distribution's table.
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
        mics_keyword: str = "mics",
    ) -> "Target":
        """Check the user's options, and join the listed `mics` with those of the table `distribution`.

        `mics_keyword` is the caller's own name for the option that gives the MICs.
        """
        all_mics = _checked_mics(mics)
        require_between("free_fraction", free_fraction, lower=0)
        require_fraction("free_fraction", free_fraction)
        if not conditions:
            raise InputError("there is no target. Give one, as in `targets=['auc24/mic >= 400']`.")

        share_by_mic: dict[float, float] = {}
        messages: list[str] = []
        if distribution is not None:
            share_by_mic, messages = read_mic_distribution(distribution)
        if share_by_mic:
            all_mics = sorted({*all_mics, *share_by_mic})
        require_at_most("MICs", len(all_mics))

        if not any(condition.by_mic for condition in conditions):
            if all_mics or free_fraction < 1:
                raise InputError("no condition has an MIC in it, so MICs and a free fraction would do nothing.")
            return cls(conditions, mics=[np.nan], isolates=None, free_fraction=1.0, messages=[])
        if not all_mics:
            raise InputError(f"the target needs an MIC. Give {named(mics_keyword)}, or `mic_distribution`.")

        isolates = None
        if share_by_mic:
            isolates = [share_by_mic.get(mic, 0.0) for mic in all_mics]
        return cls(conditions, all_mics, isolates, free_fraction, messages)

    @property
    def words(self) -> list[str]:
        """Each condition as a report states it."""
        return [condition.words(self.free_fraction) for condition in self.conditions]

    def per_day(self) -> "Target":
        """The same target, with each condition on "auc", which is over the whole span, changed to one per 24 hours."""
        return replace(self, conditions=[condition.per_day() for condition in self.conditions])


def parsed_conditions(written: str | Sequence[str]) -> list[Condition]:
    """Read one condition or a list of them for a dosing study, which takes its measures over a span of time."""
    require_short("conditions", written)
    texts = [written] if isinstance(written, str) else written or ()
    conditions = [Condition.parsed(text) for text in texts]
    for condition in conditions:
        _require_measure_of_a_span(condition)
    return conditions


def _require_measure_of_a_span(condition: Condition) -> None:
    """Refuse "level at 2h" and "auc per 12h", which are tied to one dose. A study's span may hold many doses."""
    if condition.time is None:
        return
    if condition.measure == "level":
        remedy = "Write peak, trough or minimum, or simulate the levels at that time."
    else:
        remedy = "Write auc24 for the AUC per 24 hours, or auc for the AUC from `start` to `end`."
    raise InputError(f"'{condition.written}' has a measure that only one patient's doses can aim at. {remedy}")


def _checked_mics(mics: Sequence[float] | None) -> list[float]:
    """The MICs in the order given, each of them once. Raise InputError if one is not positive, or they are too many."""
    if mics is None:
        return []
    require_short("MICs", mics)
    listed = np.atleast_1d(mics).tolist()
    for mic in listed:
        require_between("an MIC", mic, lower=0)
    return list(dict.fromkeys(listed))
