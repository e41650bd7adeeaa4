"""The user's names and units for outputs, time, doses, parameters and covariates."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from io_pmetrics.models.reader import secondary_variables
from io_pmetrics.models.writer import model_text
from io_pmetrics.units import HOUR, seconds_in
from pkmodels.errors import InputError, listing, shortened, suggestion
from pkmodels.model import Model
from pkmodels.subjects import Data

# A label made of these alone, such as "Time after dose", names no unit.
_NAMES_OF_TIME = {"time", "elapsed", "after", "since", "from", "post", "the", "first", "last", "dose", "start"}


@dataclass(frozen=True)
class Labels:
    """`texts` are by an output's number, "time", "dose" or a variable's name.

    A text is "Name (unit)". With no brackets it is an output's name, and the unit of anything else.
    """

    texts: Mapping[str, str] = field(default_factory=dict)

    def updated(self, given: Mapping[str | int, str] | None, known: Collection[str]) -> "Labels":
        """With a caller's labels, for the keys that are `known`. An empty text takes a label away."""
        texts = dict(self.texts)
        keys = ["time", "dose", *known]
        for written, text in (given or {}).items():
            if (key := str(written).strip().lower()) not in keys:
                raise InputError(
                    f"there is no '{shortened(key)}' to label. Outputs go by their numbers: there are "
                    f"{listing(keys, 40)}.{suggestion(key, keys)}"
                )
            texts[key] = " ".join(str(text).split())
        return Labels({key: text for key, text in texts.items() if text})

    def _parts(self, key: str) -> tuple[str, str]:
        text = self.texts.get(key, "")
        # The bracket must follow a space, since mg/(kg h) is all unit.
        if both := re.fullmatch(r"(|.*\s)\((.*)\)", text):
            return both[1].strip(), both[2].strip()
        return (text, "") if key.isdigit() else ("", text)

    def unit(self, key: str | int) -> str:
        return self._parts(str(key))[1]

    @property
    def time_is_hours(self) -> bool:
        """Whether time is in hours, however that is spelt. It is taken to be so if its label names no unit."""
        words = set(re.findall(r"\w+", self.unit("time").lower()))
        if any(word[0].isdigit() for word in words):
            return False
        return seconds_in(" ".join(words)) == HOUR or words <= _NAMES_OF_TIME

    def name(self, key: str | int) -> str:
        key = str(key)
        usual = f"Output {key}" if key.isdigit() else key.title() if key in ("time", "dose") else key
        return self._parts(key)[0] or usual

    def axis(self, key: str | int, name: str | None = None) -> str:
        """Its name, or this other `name`, with its unit."""
        unit = self.unit(key)
        return (name or self.name(key)) + (f" ({unit})" if unit else "")


def labelled(data: Data, model: Model | None = None) -> list[str]:
    """What can be labelled besides time and doses: outputs, the model's variables, and covariates."""
    if model is None:
        outputs = sorted({each.output + 1 for subject in data.subjects for each in subject.observations})
        return [*map(str, outputs), *data.covariates]
    variables = [*(each.name for each in model.unknowns), *secondary_variables(model_text(model))]
    return list(dict.fromkeys([*(str(k + 1) for k in range(len(model.outputs))), *variables, *data.covariates]))
