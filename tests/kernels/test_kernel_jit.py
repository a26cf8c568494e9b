"""How the loops are compiled: what they share, what is cached, and what they leave as it was."""

import importlib
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from gave_xp._kernels.cpu import cache, jit
from gave_xp._kernels.cpu.intrinsics import clip, larger, smaller, span, upto
from gave_xp._kernels.cpu.threads import frozen


@jit.kernel
def sum_of_row(A, i, start, stop, step):
    row = A[i]
    total = 0.0
    for j in upto(start, stop, step):
        total += row[j]
    for j in span(start, stop, step):
        total += A[i, j]
    return total / 2


@jit.kernel
def extremes(a, b):
    return larger(a, b), smaller(a, b), clip(a, 0.0, 1.0)


@pytest.mark.parametrize("limits", [(0, 7, 1), (1, 7, 4), (3, 3, 1), (5, 2, 1)])
def test_views_and_loops_agree_with_numpy_in_any_layout(limits):
    A = np.arange(21.0).reshape(3, 7)
    for given in (A, frozen(A), np.asfortranarray(A)):
        assert sum_of_row(given, 2, *limits) == A[2, slice(*limits)].sum()


def test_read_only_and_writable_arrays_share_their_code():
    A = np.ones((1, 1))
    for given in (A, frozen(A)):
        sum_of_row(given, 0, 0, 1, 1)
    in_c_order = [code for types, code in sum_of_row.overloads.items() if types[0].layout == "C"]
    assert len({code.entry_point for code in in_c_order}) == 1


@pytest.mark.parametrize("pair", [(-1.0, 2.0), (2.0, 0.5), (np.nan, 1.0), (0.5, np.nan)])
def test_extremes_take_pythons_side_on_a_nan(pair):
    np.testing.assert_array_equal(extremes(*pair), (max(pair), min(pair), np.clip(pair[0], 0, 1)))


def test_a_callers_own_loops_still_count_from_the_end():
    assert numba.njit(lambda x: x[-1])(np.arange(3.0)) == 2


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A folder whose kernel reads a number two imports away, and a function that runs it as a new process would."""
    folder = tmp_path / "loops"
    folder.mkdir()
    head = "from gave_xp._kernels.cpu import jit\n"
    (folder / "entry.py").write_text(f"{head}from .step import (\n    step,\n)\nrun = jit.kernel(lambda x: step(x))")
    (folder / "step.py").write_text(f"{head}from . import size as s\nstep = jit.inner(lambda x: x + s.SIZE)")
    (folder / "size.py").write_text("SIZE = 1")
    (folder / "unrelated.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run():
        """The answer, and whether it had to be compiled."""
        cache.source_key.cache_clear()
        cache._read.cache_clear()
        try:
            with numba.core.event.install_recorder("numba:run_pass") as passes:
                return importlib.import_module("loops.entry").run(10), bool(passes.buffer)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "loops"]:
                del sys.modules[name]

    assert run() == (11, True)
    return folder, run


def test_the_cache_follows_all_that_a_kernel_imports_and_nothing_else(package):
    folder, run = package
    (folder / "unrelated.py").write_text("SIZE = 3")
    assert run() == (11, False)
    (folder / "size.py").write_text("SIZE = 2")
    assert run() == (12, True)
    assert len(list(folder.rglob("*.nbc"))) == 1  # the old code is gone


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "crc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:200] + bytes(100) + data[300:]])
def test_a_damaged_cache_heals(package, suffix, damage):
    folder, run = package
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(11, True), (11, False)]


CHECKED = """
import numpy as np
from gave_xp._kernels.cpu import jit, threads
from gave_xp._kernels.cpu.intrinsics import floats_at, load, total

@jit.kernel
def read(A, how, i):
    if how == 0:
        return A[0, i]
    if how == 1:
        return A[i][0]
    if how == 2:
        return total(load(A, (0, i), A))
    return floats_at(A[1], 2, (100,))[i]

@jit.kernel
def shared(board, chunks, x):
    while True:
        ticket = jit.claim(board)
        if ticket < 0:
            return
        x[ticket] = 1.0
        if jit.is_last(board, chunks):
            jit.proceed(board, chunks, False)

A = np.zeros((9, 10))[3:6]  # so that even an unchecked access stays within memory of our own
for how, i in [(0, 9), (0, 10), (0, -1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 17), (3, 18), (4, 3), (4, 2)]:
    try:
        read(A, how, i) if how < 4 else threads.share(shared, 3, 2, A[0, :i])
        print(".", end="")
    except IndexError:
        print("x", end="")
"""


def test_indices_are_checked_on_request_even_if_unchecked_code_is_cached(tmp_path):
    (tmp_path / "program.py").write_text(CHECKED)

    def outcomes(is_checked):
        environment = os.environ | {"NUMBA_BOUNDSCHECK": str(is_checked), "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True, timeout=100).stdout

    assert outcomes(0) == "..........."
    assert outcomes(1) == ".xx.x.x.x.x"
