"""Reads one of the models in an R script."""

import re
from dataclasses import replace

from io_pmetrics.models.blocks import MAX_CHARACTERS
from io_pmetrics.models.r.from_dsl import read_dsl_call
from io_pmetrics.models.r.script import Script, ScriptModel
from io_pmetrics.models.r.syntax import parse
from io_pmetrics.models.r.values import known
from io_pmetrics.models.r.version2 import file_lines
from io_pmetrics.models.r.version3 import read_blocks
from io_pmetrics.models.reader import parse_model_text
from io_pmetrics.models.writer import as_model_file
from io_pmetrics.text import decode
from pkmodels.errors import InputError, listing, located, shortened, suggestion, with_more_text
from pkmodels.model import Model

_NOTEBOOKS = (".rmd", ".qmd")


def is_script(content: bytes, source: str) -> bool:
    """By its extension, or by a call that builds a model, outside what a model file would have as a comment."""
    builds = re.search(rb"(?m)^(?![Cc]\s+[^<=\s]|\s*!).{0,200}PM_model\s*\$", content[: 2 * MAX_CHARACTERS])
    return source.lower().endswith((".r", *_NOTEBOOKS)) or bool(builds)


def parse_script(content: bytes, source: str, choice: str | None = None) -> Model:
    """The model in the variable `choice`; by default the one that was last built, cloned or updated."""
    text, notes = decode(content, source)
    if len(text) > MAX_CHARACTERS:
        raise InputError(located(f"is over a model's limit of {MAX_CHARACTERS:,} characters.", source))
    script = Script(parse(_code_chunks(text) if source.lower().endswith(_NOTEBOOKS) else text, source))
    if not script.models:
        where = " in a chunk that is run (see eval=FALSE)" if source.lower().endswith(_NOTEBOOKS) else ""
        raise InputError(located(f"builds no model with PM_model$new(){where}. Give the script that does.", source))
    chosen, others = _chosen(script, choice, source)
    which = f"The script's other models are {listing(others, 20)}. To choose one, give {source}:{{}} as the model."
    hint = which.replace("{}", shortened(others[0])) if others else ""
    try:
        model = _translated(chosen, source, notes)
    except InputError as error:
        if not hint or choice:
            raise
        raise with_more_text(error, f"\n{hint}") from None
    if hint and not choice:
        names = [f"'{shortened(name)}'" for name, each in script.named.items() if each is chosen]
        notes.insert(0, chosen.node.locate(f"the last model was read{''.join(f', {n}' for n in names[:1])}. {hint}"))
    return replace(model, notes=(*notes, *chosen.notes, *model.notes))


def _chosen(script: Script, choice: str | None, source: str) -> tuple[ScriptModel, list[str]]:
    """Also gives the names of the others. One that no variable holds is named by its line."""
    named = {**{f"line{each.node.line}": each for each in script.models if not each.was_named}, **script.named}
    if choice is None:
        chosen = max(script.models, key=lambda each: each.order)
    elif choice in named:
        chosen = named[choice]
    else:
        message = f"has no model '{shortened(choice)}'. It has {listing(named, 20)}.{suggestion(choice, named)}"
        raise InputError(located(message, source))
    return chosen, [name for name, each in named.items() if each is not chosen]


def _translated(chosen: ScriptModel, source: str, notes: list[str]) -> Model:
    """The model is read back from its model file, so that a run's folder holds exactly what was fitted."""
    blocks = known(chosen.blocks)
    if chosen.is_dsl:
        return read_dsl_call(blocks, notes)
    if chosen.is_version_2:
        numbers, lines = zip(*file_lines(blocks, notes), strict=True)
        return parse_model_text("\n".join(lines) + "\n", source, [*numbers, numbers[-1]])
    text = as_model_file(*read_blocks(blocks, notes))
    return parse_model_text(text, source, [chosen.node.line] * (text.count("\n") + 1))


def _code_chunks(text: str) -> str:
    """An R Markdown or Quarto file, with every line blank that is not in a chunk of R that is run."""
    lines, inside = [], False
    for line in text.split("\n"):
        if is_fence := line.lstrip().startswith("```"):
            inside = bool(re.match(r"(?i)`+\s*\{r\b", line.lstrip())) and not re.search(r"eval\s*=\s*F", line)
        elif re.match(r"\s*#\|\s*eval:\s*false", line):
            inside = False
        lines.append(line if inside and not is_fence else "")
    return "\n".join(lines)
