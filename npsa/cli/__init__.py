"""The command line: flags become calls of the public functions, and their outcomes exit statuses."""

import atexit
import functools
import gc
import io
import sys
import warnings
from collections.abc import Callable, Collection
from typing import Annotated, Any, NoReturn

import typer

import npsa
from io_pmetrics.files_read import recording_reads
from npsa.cli.flags import as_command, summary_of
from npsa.cli.messages import show_message
from npsa.cli.options_in_messages import as_flag
from npsa.display.wording import options_spelled_by, worded
from npsa.likelihood.ranks import is_root
from pkmodels.errors import InputError, SaveError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_INTERRUPTED_IN_TYPER = 130


def _show_version(asked: bool) -> None:
    if asked:
        print(f"npsa {npsa.__version__}")
        raise typer.Exit


def _npsa(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Nonparametric population PK/PD modelling with Pmetrics' files.

    The commands are listed in the order of work. `npsa COMMAND --help` explains each.
    """


def application(words: Collection[str] | None = None) -> typer.Typer:
    """All the commands. Making flags takes time, so given the `words` typed, only a command among them gets its own."""
    from npsa.cli.commands import TASKS, CommandsByTask, name_of  # They load here, where Ctrl-C is caught.

    app = typer.Typer(
        cls=CommandsByTask,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_npsa)
    for commands in TASKS.values():
        for command in commands:
            name = name_of(command)
            register = app.command(name, help=summary_of(command))
            if words is None or name in words:
                register(_guarded(as_command(command)))
            else:
                register(lambda: None)
    return app


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, such that it writes over no file that it reads, and that Ctrl-C does not give Typer's status 130."""

    @functools.wraps(command)
    def call(**typed: Any) -> None:
        try:
            with recording_reads(), options_spelled_by(as_flag):
                command(**typed)
        except KeyboardInterrupt as interruption:
            _leave_interrupted(interruption)

    return call


def _leave_interrupted(interruption: KeyboardInterrupt) -> NoReturn:
    _leave(f"Interrupted. {interruption}".rstrip(), 1)


def _leave(message: str, status: int) -> NoReturn:
    """Say why the command ends, with options spelled as flags, and exit with this status."""
    with options_spelled_by(as_flag):
        print(worded(message), file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # Imports make many objects that all stay. The garbage collector would go through them often, and again at the exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks a character must not lose the summary
            # What goes to a file or a pipe is UTF-8, like our other files, whatever the system's code page.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    warnings.showwarning = lambda message, *place, **more: show_message(message)
    if not is_root():  # what another rank has to say reaches rank 0 as a message
        sys.stdout = sys.stderr = io.StringIO()
    try:
        application(sys.argv[1:])(prog_name="npsa")
    except KeyboardInterrupt as interruption:
        _leave_interrupted(interruption)
    except SystemExit as leaving:
        if leaving.code == _INTERRUPTED_IN_TYPER:  # Ctrl-C came while the flags were being read.
            _leave_interrupted(KeyboardInterrupt())
        if isinstance(leaving.code, str):  # A fit was terminated, and says where its run is.
            _leave(leaving.code, 1)
        raise
    except (InputError, SaveError, TimeoutError) as error:
        _leave(f"Error: {error}", 2 if isinstance(error, InputError) else 1)
