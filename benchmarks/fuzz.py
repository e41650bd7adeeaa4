"""Coverage-guided fuzzing of a parser: python -m benchmarks.fuzz data|model SECONDS

It needs atheris. Anything but a result or an InputError that names the file stops it, and the input is saved.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["io_pmetrics", "pkmodels", "npsa.analyses.data_check"]):
    from io_pmetrics.data.nonmem import convert_nonmem, is_nonmem
    from io_pmetrics.data.reader import KEY_COLUMNS, parse_data
    from io_pmetrics.data.writer import data_text
    from io_pmetrics.models.reader import parse_model
    from io_pmetrics.table import read_table
    from io_pmetrics.workbook import as_csv
    from npsa import check
    from npsa.display.catalogue import starting_file
    from pkmodels.conventions import Conventions
    from pkmodels.errors import InputError
    from pkmodels.schedule import build_schedule
    from pkmodels.solvers.kernels import generate
    from pkmodels.subjects import Data

DATA = [
    "POPDATA DEC_11\n#ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ,CENS,C0,C1,C2,C3,WT!\n"
    "1,1,0,1,100,-1,12,1,.,.,.,.,.,.,.,70\n1,0,2.5,.,.,.,.,.,4,1,bloq,1,0,0,0,.\n1,4,0,0,5,2,8,1,.,.,.,.,.,.,.,60\n",
    "Title\nid;date;time;dose;out;wt\nA;13.01.2024;8:00 AM;5;;61,5\nA;14-Jan-24;20:30;NA;1,5;\n",
    "C ID TIME AMT RATE SS ADDL II EVID DV MDV CMT WT\n. 1 0 100 25 1 2 12 1 0 1 1 70\n. 1 4 0 0 0 0 0 0 5 0 2 70\n",
    "id,time,dose,out,wt\n1,0,100,.,70\n1,2,.,1,.\n",
]
MODELS = [
    *map(starting_file, ("voriconazole", "indirect_response", "advan12_trans4")),
    "#Pri\nKe,0,1\nV;2\nA,1!\n#Cov\nwt!\n#Sec\nIF (wt.GT.1 .AND. T<2) THEN\nZ=DMAX1(V,1.D0)\nELSE IF (A==1) THEN\n"
    "&IF (V>1) Z=2**-V\nELSE\nZ=MOD(T,3)\nEND IF\n#Bol\nNBCOMP(1)=1\n#Eqn\ndX[1]=B[1]+R[1]-Z*X[1]\n#Out\nY(1)=X(1)\n"
    "#Err\nL=1!\n1,0,0,0!\n",
    "#Pri\nK,0,1\n#F\nFA(1)=K\n#Out\nY(1)=B(1)*EXP(-K*T)\n#Err\nG=1\n1,0,0,0\n",
]
PLAIN_DATA, PLAIN_MODEL = parse_data(DATA[-1].encode(), "file"), parse_model(MODELS[0].encode(), "file")


def try_data(content: bytes) -> None:
    content = as_csv(content, "file")
    table = read_table(content, "file", KEY_COLUMNS)
    data: Data = convert_nonmem(table, Conventions())[0] if is_nonmem(table) else parse_data(content, "file")
    if not check(data, PLAIN_MODEL).errors:
        build_schedule(data, PLAIN_MODEL)
    data_text(data)


def try_model(content: bytes) -> None:
    model = parse_model(content, "file")
    if not check(PLAIN_DATA, model).errors:
        generate(model, build_schedule(PLAIN_DATA, model))


def main(parser: str, seconds: str) -> None:
    attempt, seeds = {"data": (try_data, DATA), "model": (try_model, MODELS)}[parser]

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
