"""The command line: flags become calls of the public functions, and their outcomes exit statuses."""

import io
import sys
import warnings
from collections.abc import Collection
from typing import Annotated

import typer

import npsa
from npsa.cli import decisions, files, fitting
from npsa.cli.flags import as_command, summary_of
from npsa.likelihood.ranks import is_root
from pkmodels.errors import InputError, SaveError


def _show_version(asked: bool) -> None:
    if asked:
        print(f"npsa {npsa.__version__}")
        raise typer.Exit


def _npsa(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Nonparametric population PK/PD modelling with Pmetrics' files."""


def application(words: Collection[str] | None = None) -> typer.Typer:
    """All the commands. Making flags takes time, so given the `words` typed, only a command among them gets its own."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_npsa)
    for command in (*fitting.COMMANDS, *files.COMMANDS, *decisions.COMMANDS):
        name = command.__name__.removesuffix("_").replace("_", "-")  # `import` is a word of Python's
        needed = words is None or name in words
        app.command(name, help=summary_of(command))(as_command(command) if needed else lambda: None)
    return app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks a character must not lose the summary
            # What goes to a file or a pipe is UTF-8, like our other files, whatever the system's code page.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    warnings.showwarning = lambda message, *place, **more: print(f"Warning: {message}", file=sys.stderr)
    if not is_root():  # what another rank has to say reaches rank 0 as a message
        sys.stdout = sys.stderr = io.StringIO()
    try:
        application(sys.argv[1:])(prog_name="npsa")
    except (InputError, SaveError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
