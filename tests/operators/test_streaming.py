"""Memory-mapped matrices."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from checks import host, quietly

import gave_xp as gx


def mapped(folder, m, n, dtype="float64", order="C"):
    rng = np.random.default_rng(0)
    A, B = (np.array(rng.standard_normal((m, n)) * scale, dtype, order=order) for scale in (1, 0.1))
    x = rng.standard_normal(n)
    for name, array in {"A": A, "B": B, "b": (A @ x - B @ abs(x)).astype(dtype)}.items():
        np.save(folder / name, array)
    return *(np.load(folder / f"{name}.npy", mmap_mode="r") for name in "ABb"), x


@pytest.mark.parametrize("method", ["auto", "rabk-ps", "rabk", "rimus-ps", "accelerated", "newton", "picard"])
def test_files_are_streamed_to_every_backend(xp, tmp_path, method):
    A, B, b, x = mapped(tmp_path, 2400, 60)
    options = {"device": xp.device} | ({} if xp.name == "strict" else {"backend": xp.name})
    result = gx.solve(A, B, xp(b), method=method, rng=0, dtype=f"float{xp.bits}", **options)
    np.testing.assert_allclose(host(result.x), x, atol=100 * xp.rtol)


@pytest.mark.parametrize(
    ("dtype", "order", "options"),
    [("float64", "C", {}), ("float32", "C", {}), ("float64", "F", {}),
     ("float32", "C", {"dtype": "float64", "rtol": 1e-6}),
     ("float64", "C", {"method": "rabk-ps"}), ("float64", "C", {"method": gx.methods.Accelerated(fused=False)})],
)  # fmt: skip
def test_extra_memory_is_under_a_tenth_of_the_files(tmp_path, dtype, order, options):
    A, B, b, x = mapped(tmp_path, 12_000, 400, dtype, order)
    gx.solve(A, B, b, rng=0, **options)
    tracemalloc.start()
    result = gx.solve(A, B, b, rng=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.x, x, atol=1e-3)
    assert peak < (A.nbytes + B.nbytes) / 10


def test_noisy_data_in_files_ends_at_a_least_squares_point(tmp_path):
    A, B, b, x = mapped(tmp_path, 4000, 40)
    b = b + 0.01 * np.random.default_rng(1).standard_normal(4000)
    result = quietly(gx.solve, A, B, b, rng=0)
    assert result.status is gx.Status.LEAST_SQUARES
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A - B * np.sign(x), b)[0], atol=1e-6)


def test_nnls_on_a_file(tmp_path):
    L, _, c, _ = mapped(tmp_path, 4000, 40)
    np.testing.assert_allclose(gx.nnls(L, c).x, scipy.optimize.nnls(L, c)[0], atol=1e-7)


LIMITED = """
import re, resource, numpy as np, gave_xp as gx
A, B, b = (np.load(f"{name}.npy", mmap_mode="r") for name in "ABb")
gx.solve(A[:4000], B[:4000], b[:4000])  # so that the libraries and their threads count as the baseline
used = 1024 * int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_DATA, (used + A.nbytes // 4,) * 2)
try:
    np.array(A)
except MemoryError:
    np.save("x", gx.solve(A, B, b).x)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_solve_under_a_limit_that_forbids_loading_either_file(tmp_path):
    x = mapped(tmp_path, 30_000, 500)[3]
    subprocess.run([sys.executable, "-c", LIMITED], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), x, atol=1e-6)
