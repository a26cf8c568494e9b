"""The compiled, threaded path among other threads, processes, limits and signals."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from checks import easy, quietly
from threadpoolctl import threadpool_limits

import gave_xp as gx
from gave_xp._kernels.cpu import threads

A, B, b, PLANTED = easy(1000, 400)
COMPILED = ["auto", "accelerated", "rabk-ps"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def solve(method):
    return gx.solve(A, B, b, method=method, rng=0).x


def python(code, **keywords):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **keywords
    ).stdout


def test_importing_and_solving_without_kernels_loads_nothing_heavy():
    code = """
import sys, numpy, gave_xp as gx
heavy = lambda: print(sorted({"numba", "scipy", "torch", "cupy", "tqdm", "matplotlib"} & set(sys.modules)))
heavy()
unfused = gx.methods.Auto(fused=False)
for method in (unfused, "rabk-ps", "accelerated"):
    assert gx.solve(*gx.gallery.paper(40, 20)[:3], method=method).success
assert gx.solve_lcp([[2, 1], [1, 2]], [-4, -4], method=unfused).success
heavy()
"""
    assert python(code).split() == ["[]", "[]"]


def test_threads_get_the_answers_that_they_would_alone():
    alone = [solve(method) for method in COMPILED]
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, COMPILED * 6)), alone * 6)
    np.testing.assert_allclose(alone, [PLANTED] * 3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", [pytest.param("fork", marks=posix), "spawn"])
def test_workers_started_after_a_solve(start):
    here = [solve(method) for method in COMPILED]
    with multiprocessing.get_context(start).Pool(2) as pool:
        np.testing.assert_array_equal(pool.map_async(solve, COMPILED).get(120), here)
    np.testing.assert_array_equal(solve("auto"), here[0])


@pytest.mark.parametrize("method", COMPILED)
def test_a_thread_limit_is_kept_and_changes_no_digit(method, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(threads, "thread_limit", lambda: 4)
        threaded = solve(method)
    monkeypatch.setattr(threads._helpers, "offer", None)
    with threadpool_limits(1):
        np.testing.assert_array_equal(solve(method), threaded)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    np.testing.assert_array_equal(solve(method), threaded)


@posix
@pytest.mark.parametrize("method", ["rabk-ps", "accelerated"])
def test_ctrl_c_ends_an_endless_solve_and_the_next_one_works(method):
    before, timer = solve(method), threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            gx.solve(A, B, b + np.arange(b.size), method=method, maxiter=10**12)
    finally:
        signal.signal(signal.SIGINT, handler)
    np.testing.assert_array_equal(solve(method), before)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["A", "B"])
@pytest.mark.parametrize("method", [*COMPILED, "rabk", "rimus-ps", "rimgs", "picard"])
@pytest.mark.parametrize("b", [b, 0 * b], ids=["b", "b = 0"])
def test_one_bad_entry_in_a_large_matrix_is_found(method, name, bad, b):
    arguments = {"A": A.copy(), "B": B.copy(), "b": b}
    arguments[name][777, 399] = bad
    with pytest.raises(ValueError, match=f"{name} contains NaN or infinity"):
        gx.solve(**arguments, method=method, rng=0)


@pytest.mark.parametrize("size", [None, 6, 7, 300])
@pytest.mark.parametrize("step", ["polyak", "constant"])
def test_a_nan_is_named_whatever_computes_the_block_norms(step, size):
    A = np.random.default_rng(0).standard_normal((30_000, 3))
    A[411, 1] = np.nan
    with pytest.raises(ValueError, match="A contains NaN"):
        gx.solve(A, np.zeros_like(A), np.ones(30_000), method=gx.methods.RIM(step=step, block_size=size), rng=0)


@pytest.mark.parametrize("kind", ["batch", "sparse", "very tall"])
def test_one_nan_is_found_on_the_other_compiled_paths(kind):
    rng = np.random.default_rng(0)
    if kind == "sparse":
        A, B, b, _ = gx.gallery.sparse(8000, 2000, rng=0)
        B.data[-3] = np.nan
    else:
        A, B = rng.standard_normal((2, *{"batch": (600, 32, 32), "very tall": (20_000, 40)}[kind]))
        A, B = (A + 30 * np.eye(32), B) if kind == "batch" else (A, B / 10)
        b = (A - B).sum(axis=-1)
        B.flat[-77] = np.nan
    assert scipy.sparse.issparse(A) == (kind == "sparse")
    with pytest.raises(ValueError, match="B contains NaN"):
        gx.solve(A, B, b, rng=0)


@pytest.mark.parametrize("method", COMPILED)
def test_overflow_in_the_compiled_loops_is_no_success(method):
    result = quietly(gx.solve, A, B * 1e3, b, method=method, maxiter=400, rng=0, callback=stop_after_the_sweeps)
    assert not result.success


def stop_after_the_sweeps(state):
    if state.method not in COMPILED:
        raise StopIteration


def test_an_install_that_cannot_write_its_cache_works(tmp_path):
    package = shutil.copytree(Path(gx.__file__).parent, tmp_path / "gave_xp", ignore=lambda *_: ["__pycache__"])
    (blocked := package / "_kernels" / "cpu" / "__pycache__").touch()  # not even root can make a folder there
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"], str(blocked))
    code = "import gave_xp as gx; print(gx.solve(*gx.gallery.sparse(8000, 2000)[:3]).success, gx.__file__)"
    assert python(code, cwd=tmp_path, env=env).strip() == f"True {package / '__init__.py'}"
