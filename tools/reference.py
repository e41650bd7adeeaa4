"""Writes the reference pages of the Python interface and the commands, from the docstrings. Run it by `make reference`.

The pages are kept in the repository, so that they can be read as Markdown without building the site.
"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import npsa
from npsa.api.docstrings import entries, sections
from npsa.cli import application
from npsa.cli.commands import TASKS, name_of

_FOLDER = Path(__file__).parents[1] / "docs" / "reference"
_MADE = "<!-- Made from the docstrings by `make reference`. Edit those, and not this file. -->"


def pages() -> dict[Path, str]:
    parts = {"api.md": _python_page(), "commands.md": _command_page()}
    return {_FOLDER / name: "\n\n".join([_MADE, *page]) + "\n" for name, page in parts.items()}


def _python_page() -> Iterator[str]:
    yield "# Python interface"
    yield (
        "These names are the whole public interface. Everything else may change, `pkmodels` and `io_pmetrics`\n"
        "included. The examples follow `import npsa` and `import pandas as pd`. Their `infusion()` gives the files\n"
        "of a small simulated study."
    )
    for name in sorted(vars(npsa)["__all__"], key=lambda name: (name[0].isupper(), name.lower())):
        value = getattr(npsa, name)
        yield f"## {name}"
        yield from _described(f"npsa.{name}", value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            for key, member in inspect.getmembers(value, lambda m: inspect.isfunction(m) or isinstance(m, property)):
                if not key.startswith("_"):
                    yield f"### {name}.{key}"
                    yield from _described(key, member)


def _described(name: str, value: Any) -> Iterator[str]:
    found = sections(value)
    if inspect.isfunction(value) or "Parameters" in found:
        given = inspect.signature(value)
        bare = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
        yield f"`{name}{given.replace(parameters=bare, return_annotation=given.empty)}`"
    for title, text in found.items():
        if not title:
            yield text
        elif title == "Examples":
            yield f"```text\n{text}\n```"
        elif title in ("Returns", "Raises"):
            yield from (f"**{title}** {kind}. {what}" for kind, (_, what) in entries(text).items())
        else:
            rows = [(f"`{key}`", kind, what) for key, (kind, what) in entries(text).items()]
            heading = "Released spelling" if title == "Other Parameters" else title.removesuffix("s")
            yield _table((heading, "Type", "Meaning"), rows)


def _command_page() -> Iterator[str]:
    yield "# Commands"
    yield "`npsa COMMAND --help` prints the same. The [Python interface](api.md) says more of each option."
    registered = {command.name: command for command in application().registered_commands}
    for task, commands in TASKS.items():
        yield f"## {task}"
        for name in map(name_of, commands):
            callback = registered[name].callback
            assert callback is not None
            yield f"### npsa {name}"
            yield str(registered[name].help)
            parameters = inspect.signature(callback).parameters.values()
            listed = [each for each in parameters if not get_args(each.annotation)[1].hidden]
            yield _table(("Argument or flag", "Default", "Meaning"), list(map(_flag_row, listed)))


def _flag_row(parameter: inspect.Parameter) -> tuple[str, str, str]:
    kind, info = get_args(parameter.annotation)
    typed = info.metavar or ""
    if type(info).__name__ == "OptionInfo":
        # With `Annotated`, Typer keeps the flag's name where the default would be.
        flag = info.default if isinstance(info.default, str) else f"--{parameter.name}"
        typed = flag if bool in (kind, *get_args(kind)) else f"{flag} {typed or 'NUMBER'}"
    default = "required" if parameter.default is parameter.empty else parameter.default
    return f"`{typed}`", "" if default is None or default is False else str(default), info.help


def _table(header: tuple[str, ...], rows: list[tuple[str, str, str]]) -> str:
    # A bar would end a cell, and inside code no escape for it works in every reader of Markdown.
    lines = [header, ["---"] * len(header), *([re.sub(r" ?\| ?", " / ", cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
