import ctypes
import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest

import npsa
from pkmodels.expressions import ONE, apply, symbol, walk
from pkmodels.native import cache
from pkmodels.native.jit import address_of
from pkmodels.native.lowering import Kernel, lower
from pkmodels.native.machine_code import MachineCode, assembly
from pkmodels.solvers.solver import System

from helpers import ROOT, data, model

X, Y, RESULT = (symbol("row", k) for k in range(3))


def compute(expression, x, y=0.0, lanes=8):
    code = MachineCode(lower([Kernel("f", {RESULT: expression}, ONE)], {X: 0, Y: 1, RESULT: 2}, lanes, lanes))
    function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(code.address("f"))
    results = []
    for pair in np.broadcast(x, y):
        block = np.repeat([*pair, 0.0], lanes)
        function(block.ctypes.data, 0)
        results.append(block[-1])
    return np.array(results)


def test_vector_exp():
    x = np.random.default_rng(0).uniform(-700, 700, 3000) * np.repeat([1, 1e-2, 1e-8], 1000)
    assert compute(apply("exp", X), x) == pytest.approx(np.exp(x), rel=1e-15, abs=0)
    special = compute(apply("exp", X), [0, -np.inf, -1e300, np.inf, 1e300, np.nan])
    assert np.array_equal(special, [1, 0, 0, np.inf, np.inf, np.nan], equal_nan=True)


def test_vector_log():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 3000) * np.repeat([1, 1e-2, 1e-8], 1000))
    assert compute(apply("log", X), x) == pytest.approx(np.log(x), rel=1e-15, abs=0)
    special = compute(apply("log", X), [1, 0, -1, np.inf, np.nan])
    assert np.array_equal(special, [0, -np.inf, np.nan, np.inf, np.nan], equal_nan=True)


def test_vector_pow():
    x, y = np.meshgrid([-2.0, 0, 1e-9, 0.3, 1, 7e5], [-3.0, -0.5, 0, 0.75, 2, 5])
    with np.errstate(all="ignore"):
        assert compute(X**Y, x, y) == pytest.approx(np.power(x, y).ravel(), rel=1e-13, abs=0, nan_ok=True)


def test_other_functions_are_called_lane_by_lane():
    assert compute(apply("sin", X) * apply("tanh", Y), [0.3, 2], 0.5) == pytest.approx(np.sin([0.3, 2]) * np.tanh(0.5))


def test_equal_expressions_are_one_object_even_after_pickling():
    assert X * 2 + Y is X * 2 + Y
    assert pickle.loads(pickle.dumps(X * 2 + Y)) is X * 2 + Y


def test_a_deep_expression_needs_no_stack():
    expression = X
    for _ in range(20_000):
        expression = expression + Y
    assert len(walk([expression])) == 20_002


def test_the_step_is_vector_code_that_calls_nothing():
    text = (
        "#Pri / K, 0, 9 / H, 1, 3 / #Cov / wt / #Dif / XP(1) = -K*wt**0.75*X(1)**H/(1 + X(1)**H) / #Out / Y(1) = X(1)"
    )
    system = System(data("id,time,dose,out,wt / 1,0,1,.,50 / 1,5,.,1,60"), model(text))
    step = assembly(system.program.text).split("advance:")[1]
    assert re.search(r"divpd|fdiv(\.2d|\s+[vz])", step)
    assert not re.search(r"divsd|\bcallq?\b|\bblr?\b", step)


def test_no_name_from_a_model_file_reaches_generated_code():
    system = System(
        npsa.read_data(ROOT / "datasets/voriconazole.csv"), npsa.read_model(ROOT / "datasets/voriconazole.txt")
    )
    assert not re.search("vmax|absorbed|kcp", system.program.text, re.IGNORECASE)


def test_the_cache_serves_an_entry_until_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    assert cache.cached_bytes("key", lambda: b"first") == b"first"
    assert cache.cached_bytes("key", lambda: b"second") == b"first"
    [entry] = (tmp_path / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.cached_bytes("key", lambda: b"third") == b"third"


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "file" / "cache")
    assert cache.cached_bytes("key", lambda: b"built") == b"built"


LOOP = """
import sys
from pkmodels.expressions import ONE, symbol
from pkmodels.native.jit import Entry
from pkmodels.native.lowering import Kernel, lower
from pkmodels.native.machine_code import MachineCode

@Entry
def answer(x: int) -> int:
    return x + {}

MachineCode(lower([Kernel("f", dict(), ONE)], dict(), 4, 4))
print(answer(1), answer._native.cache_hits)
"""


def test_compiled_code_survives_a_race_damage_an_edit_and_another_processor(tmp_path):
    def run(count=1, **more):
        environment = os.environ | {"NPSA_CACHE_DIR": str(tmp_path / "cache"), **more}
        command = [sys.executable, tmp_path / "loop.py"]
        started = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(count)]
        return [process.communicate()[0].split() for process in started]

    def entries():
        return list((tmp_path / "cache" / "kernels").iterdir())

    (tmp_path / "loop.py").write_text(LOOP.format(1))
    assert [answer for answer, _ in run(count=2)] == ["2", "2"]
    assert run() == [["2", "1"]]
    for entry in entries():
        entry.write_bytes(entry.read_bytes()[:-40] + bytes(40 * [7]))
    assert run() == [["2", "0"]]
    assert (run(NUMBA_CPU_NAME="generic"), len(entries())) == ([["2", "0"]], 4)
    (tmp_path / "loop.py").write_text(LOOP.format(2))
    assert run() == [["3", "0"]]


@pytest.mark.parametrize("kind", [np.int32, np.float32, np.bool_, ">f8"])
def test_compiled_code_is_given_no_array_of_another_type(kind):
    with pytest.raises(TypeError, match="float64, int64 or records"):
        address_of(np.zeros(4, kind))
