"""Coverage-guided fuzzing of a parser: python -m benchmarks.fuzz data|model|script|folder SECONDS

It needs atheris. Anything but a result or an InputError that names the file stops it, and the input is saved.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import atheris

from benchmarks.fuzz_seeds import DATA, FOLDERS, MODELS, PIECES, SCRIPTS

with atheris.instrument_imports(include=["io_pmetrics", "pkmodels", "npsa.analyses.data.data_check"]):
    from io_pmetrics.data.nonmem import convert_nonmem, read_nonmem_table
    from io_pmetrics.data.reader import parse_data
    from io_pmetrics.data.writer import data_text
    from io_pmetrics.models.r.reader import parse_script
    from io_pmetrics.models.reader import parse_model
    from io_pmetrics.runs.reader import read_finished_run
    from io_pmetrics.workbook import as_csv
    from npsa import check
    from pkmodels.conventions import Conventions
    from pkmodels.errors import InputError
    from pkmodels.model import Model
    from pkmodels.schedule import build_schedule
    from pkmodels.solvers.kernels import generate
    from pkmodels.subjects import Data

PLAIN_DATA, PLAIN_MODEL = parse_data(DATA[-1].encode(), "file"), parse_model(MODELS[0].encode(), "file")


def try_data(content: bytes) -> None:
    content = as_csv(content, "file")
    table = read_nonmem_table(content, "file")
    data: Data = parse_data(content, "file") if table is None else convert_nonmem(table, Conventions())[0]
    if not check(data, PLAIN_MODEL).errors:
        build_schedule(data, PLAIN_MODEL)
    data_text(data)


def try_binding(model: Model, data: Data = PLAIN_DATA) -> None:
    if not check(data, model).errors:
        generate(model, build_schedule(data, model))


def try_folder(content: bytes) -> None:
    """The content is the folder's files, in the order of `PIECES`, with a form feed between them."""
    shutil.rmtree("file", ignore_errors=True)
    for name, piece in zip(PIECES, content.split(b"\f"), strict=False):
        if piece:
            Path("file", name).parent.mkdir(parents=True, exist_ok=True)
            Path("file", name).write_bytes(piece)
    script = Path("file/script.R")
    run = read_finished_run(Path("file"), parse_script(script.read_bytes(), "file") if script.exists() else None)
    try_binding(run.model, parse_data(run.data, run.data_source))


READERS: dict[str, tuple[Callable[[bytes], None], list[str]]] = {
    "data": (try_data, DATA),
    "model": (lambda content: try_binding(parse_model(content, "file")), MODELS),
    "script": (lambda content: try_binding(parse_script(content, "file")), SCRIPTS),
    "folder": (try_folder, FOLDERS),
}


def main(parser: str, seconds: str) -> None:
    attempt, seeds = READERS[parser]
    os.chdir(tempfile.mkdtemp(prefix="npsa-fuzz-"))
    for seed in seeds:  # a seed that is refused would leave the deeper code untried
        attempt(seed.encode())

    def target(content: bytes) -> None:
        try:
            attempt(content)
        except InputError as error:
            if not str(error).startswith("file"):
                raise

    corpus = tempfile.mkdtemp(prefix="npsa-fuzz-")
    for number, seed in enumerate(seeds):
        Path(corpus, str(number)).write_text(seed)
    atheris.Setup(
        [sys.argv[0], corpus, f"-max_total_time={seconds}", "-timeout=60", f"-artifact_prefix={corpus}/"], target
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
