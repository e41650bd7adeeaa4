"""Where `out` leads, for the functions whose result is one table or one text, and no `Analysis` with figures."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from npsa.inputs.sources import PathLike


def names_a_folder(out: PathLike) -> bool:
    """Whether `out` is a folder, where it may also be a file: it is if it exists as one, or ends in a slash."""
    return os.path.isdir(out) or str(out).endswith(("/", os.sep))


def saved_words(out: PathLike) -> str:
    """The line that says where a result went that may go to a file or to a folder."""
    if names_a_folder(out):
        return f"Saved in {out}"
    return f"Saved as {out}"


def delivered_table(
    name: str, table: pd.DataFrame, messages: Sequence[str], out: PathLike | None, force: bool
) -> pd.DataFrame:
    """The table, after its messages are raised as Python warnings. The folder `out` gets both, if it is given."""
    for message in messages:
        # The caller's line lies beyond the public function and its guard.
        warnings.warn(message, stacklevel=4)
    if out is not None:
        # These load matplotlib, which would slow a call that saves nothing.
        from npsa.api.analysis import delivered
        from npsa.display.analyses import Shown

        text = f"{name}.csv has {len(table):,} row(s)."
        delivered(Shown({name: table}, list(messages), text, {}), out, force, "png")
    return table
