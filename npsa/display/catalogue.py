"""What `npsa models` shows: the library, and model files to start from."""

from dataclasses import replace
from pathlib import Path

from io_pmetrics.models.writer import model_text
from pkmodels import library
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]
EXAMPLES = _PACKAGE / "datasets" if (_PACKAGE / "datasets").is_dir() else _PACKAGE.parent / "datasets"
"""The examples are inside the package when installed, and beside it in a checkout."""

_FILES = {
    "emax": "an effect that follows the concentration, by Emax and Hill",
    "effect_compartment": "the same effect, delayed",
    "indirect_response": "a response whose production the drug inhibits",
}
# These go by a parameter's name, or else by its first letter.
_PLACEHOLDERS = {
    "mtt": (0.1, 5.0),
    "d1": (0.1, 5.0),
    "vmax": (1.0, 500.0),
    "km": (0.5, 50.0),
    "k": (0.01, 5.0),
    "c": (0.1, 50.0),
    "q": (0.1, 50.0),
    "v": (1.0, 200.0),
}


def catalogue() -> str:
    rows = [("Name", "Parameters", "Also named")]
    for name in library.NAMES:
        aliases = library.STRUCTURES[name].aliases if name in library.STRUCTURES else []
        rows.append((name, " ".join(library.parameter_names(name)), ", ".join(aliases)))
    return "\n".join(
        [
            *(f"{name:<26}{parameters:<32}{aliases}".rstrip() for name, parameters, aliases in rows),
            "\nbolus is first-order absorption, and mm is saturable (Michaelis-Menten) elimination.",
            "A range for tlag or fa gives a compartment model a lag or a bioavailability.",
            "\nPK/PD examples, to save as a file and edit:",
            *(f"{name:<26}{description}" for name, description in _FILES.items()),
            "\n`npsa models NAME > model.txt` writes any of them as a model file.",
        ]
    )


def starting_file(written: str) -> str:
    name = library.library_name(written) or written.lower()
    if name in (*_FILES, "voriconazole"):
        return (EXAMPLES / f"{name}.txt").read_text(encoding="utf-8")
    if name not in library.COMPARTMENT_MODELS:
        raise InputError(
            f"there is no model '{written}'. `npsa models` lists them.{suggestion(name, [*library.NAMES, *_FILES])}"
        )
    ranges = {key: _PLACEHOLDERS.get(key) or _PLACEHOLDERS[key[0]] for key in library.parameter_names(name)}
    error = ErrorModel((ErrorScale("gamma", 1.0, False),), (OutputAssay((0.1, 0.1, 0.0, 0.0)),))
    model = library.library_model(name, ranges, error)
    described = library.COMPARTMENT_MODELS[name]
    names = ["a transit compartment"] * described.transit_compartments
    if described.structure.depot:
        names.append("the depot")
    names += ["central", *("peripheral" for _ in described.structure.exchange)]
    return (
        "C The ranges and the assay's C0 to C3 are placeholders: set them for your drug.\n"
        "C Boluses of input 1 enter X(1), and its infusions the central compartment.\n"
        f"{model_text(replace(model, compartment_names=tuple(names)))}"
    )
