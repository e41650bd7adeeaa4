"""Whether doses with no duration were absorbed or went into a vein, as far as the levels after them can tell."""

from collections.abc import Sequence

import numpy as np

from npsa.analyses.data.nca_profile import UNKNOWN_ROUTE, Profile

_EARLY = 1.0  # hours. By a later first sample, an oral dose may have been absorbed unseen.
_STILL_ABSORBING = 0.85


def route_without_a_rise(profiles: Sequence[Profile], hour: float) -> str:
    """The route of boluses whose levels do not clearly rise. `hour` is the length of one in the data's unit of time.

    Only a profile that starts early, and falls from its start as fast as it does later, shows a dose into a vein.
    """
    early = [profile for profile in profiles if profile.times[0] <= _EARLY * hour * (1 + 1e-9)]
    if early and np.median([_first_over_line(profile) for profile in early]) >= _STILL_ABSORBING:
        return "iv"
    return UNKNOWN_ROUTE


def _first_over_line(profile: Profile) -> float:
    """The first measurable level, over what the line through the logarithms of the others gives for its time."""
    times = profile.times[profile.levels > 0]
    levels = profile.levels[profile.levels > 0]
    slope = np.polyfit(times[1:], np.log(levels[1:]), 1)[0]
    # The line is put through the second level, so that a phase of distribution does not lower it.
    return float(levels[0] / levels[1] * np.exp(slope * (times[1] - times[0])))
