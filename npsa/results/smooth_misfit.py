"""Signs that a smooth population's variation or blunders only make up for a wrong structural model."""

from npsa.results.smooth import Smooth
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note, kind_of

_MANY_BLUNDERS = 0.08
_AT_SHORTEST_MEMORY = 1.25  # In days. No memory is estimated below one.
_VERY_LARGE_CV = 0.6


def is_smooth_implausible(smooth: Smooth | None) -> bool:
    """Whether there is a smooth population, and it failed the check of sense that followed its own estimation."""
    return smooth is not None and Kind.IMPLAUSIBLE in map(kind_of, smooth.warnings)


def misfit_warnings(smooth: Smooth) -> list[str]:
    """Warnings for estimates that more likely make up for a wrong structural model."""
    remedy = "Look at the residuals over time, and try another structure or a covariate."
    warnings: list[str] = []
    if smooth.day is not None:
        estimated = smooth.variation.dropna(subset="memory_low")
        names = estimated.loc[estimated["memory"] <= _AT_SHORTEST_MEMORY * smooth.day, "parameter"].tolist()
        if names:
            text = (
                f"The memory of the drift of {listing(names)} is near its lower limit of one day. That more likely "
                f"means that the structural model misfits than that patients change so fast. {remedy}"
            )
            warnings.append(Note(text, Kind.MISFIT))
    with_intervals = smooth.variation.dropna(subset="low")
    very_large = with_intervals.loc[with_intervals["cv"] > _VERY_LARGE_CV, "parameter"].unique().tolist()
    if very_large:
        text = (
            f"Within subjects, {listing(very_large)} varies by a CV of over {_VERY_LARGE_CV:.0%}. So much more likely "
            f"means that the structural model misfits. {remedy}"
        )
        warnings.append(Note(text, Kind.MISFIT))
    if smooth.error is not None and smooth.error.blunder_share > _MANY_BLUNDERS:
        text = (
            f"The smooth population takes {smooth.error.blunder_share:.0%} of the samples for blunders. So many more "
            f"likely mean that the structural model misfits. {remedy}"
        )
        warnings.append(Note(text, Kind.MISFIT))
    return warnings
