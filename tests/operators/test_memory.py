"""Solves with no room for a copy of the matrix, and the limits of a container."""

import math
import sys

import numpy as np
import pytest
import scipy.optimize
from checks import host, lcp_residual, residual

import gave_xp as gx
from gave_xp import _backends, _tuning
from gave_xp._backends import Backend, cgroups, memory
from gave_xp._batch import Members
from gave_xp._kernels.cpu import threads
from gave_xp._operators import Dense, Rows, Storage, gram

PANEL = 600
UNFUSED = gx.methods.Auto(fused=False)


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@pytest.fixture
def held(monkeypatch):
    """Leaves room for 5000 bytes, and lists the entries of each dense matrix that is then made or viewed."""
    sizes = []
    construct = Dense.__init__

    def record(self, backend, data):
        sizes.append(math.prod(data.shape))
        construct(self, backend, data)

    monkeypatch.setattr(Dense, "__init__", record)
    monkeypatch.setattr(_tuning, "SURELY_FREE_BYTES", 5000)
    monkeypatch.setattr(_tuning, "MEMORY_SHARE", 0)
    monkeypatch.setattr(Backend, "panel_entries", PANEL)
    monkeypatch.setattr(_tuning, "DENSIFIED_ENTRIES", PANEL)
    return sizes


def large(sizes):
    return sum(size > PANEL for size in sizes)


@pytest.mark.parametrize("groups", [1, 3])
def test_a_deferred_copy_agrees_with_a_real_one(xp, held, groups):
    stack = normal(groups, 50, 50) * (normal(50, 50) > 0)
    rows, columns, x = normal(3, 1, 50), normal(3, 1, 50), normal(3, 2, 50)
    backend = _backends.choose({"x": xp(x)}, None, None, None)
    M = Dense(backend, xp(stack)).entrywise(abs).scaled(xp(rows), xp(columns))
    expected = rows.mT * abs(stack) * columns

    def agree(array, wanted):
        np.testing.assert_allclose(host(array), wanted, rtol=1e-4, atol=1e-4)

    assert (M.storage, M.groups) == (Storage.STREAMED, 3)
    agree(M.matvec(xp(x)), x @ expected.mT)
    agree(M.rmatvec(xp(x)), x @ expected)
    agree(gram(M).matvec(xp(x)), x @ expected.mT @ expected)
    agree(M.diagonal()[:, 0, :], expected.diagonal(axis1=1, axis2=2))
    agree(M.max_abs()[:, 0, 0], abs(expected).max(axis=(1, 2)))
    agree(M.line_maxima()[1][:, 0, :], abs(expected).max(axis=1))
    agree(M.rows(Rows.of(backend, np.array([7, 2]))).dense(), expected[:, [7, 2]])
    agree(M.select(Members(backend, (3, 1), np.array([2, 0]))).dense(), expected[[2, 0]])
    np.testing.assert_array_equal(M.pattern().toarray(), expected.reshape(150, 50) != 0)
    assert large(held) == 1


def test_an_equation_is_equilibrated_without_a_copy(held):
    units = np.logspace(-3, 3, 45)
    A, x = (10 * np.eye(45) + normal(45, 45) / 2) * units, normal(45) / units
    B, b = units, A @ x - units * abs(x)
    result = gx.solve(A, B, b, method=UNFUSED, rng=0)
    assert residual(A, B, b, result.x) <= 1e-8
    assert large(held) == 1


def test_an_lcp_is_equilibrated_without_a_copy(xp, held):
    units = np.logspace(-1, 1, 45)
    M, q = xp(units[:, None] * (10 * np.eye(45) + normal(45, 45) / 2) * units), xp(units * normal(45))
    assert lcp_residual(M, q, gx.solve_lcp(M, q, method=UNFUSED).x) <= xp.rtol
    assert large(held) == 1


def test_float32_nnls_needs_no_float64_copy(xp, held):
    L, c = normal(300, 10), normal(300)
    result = gx.nnls(xp(L, "float32"), xp(c, "float32"), method=UNFUSED)
    np.testing.assert_allclose(host(result.x), scipy.optimize.nnls(L, c)[0], atol=1e-5)
    assert large(held) == 1


# A limit of 1000 bytes with 300 in use, and 1.5 cores, on the group that encloses the process's own.
CONTAINERS = {
    "version 2": {
        "membership": "0::/jobs/mine",
        "jobs/memory.max": "1000",
        "jobs/memory.stat": "file 600\nanon 300",
        "jobs/cpu.max": "150000 100000",
        "jobs/mine/memory.max": "max",
        "jobs/mine/memory.stat": "anon 100",
        "jobs/mine/cpu.max": "max 100000",
    },
    "version 1": {
        "membership": "4:memory:/jobs/mine\n3:cpu,cpuacct:/jobs/mine\n2:cpuset:/\n0::/",
        "memory/jobs/memory.limit_in_bytes": "1000",
        "memory/jobs/memory.stat": "rss 0\ntotal_rss 300",
        "cpu/jobs/cpu.cfs_quota_us": "150000",
        "cpu/jobs/cpu.cfs_period_us": "100000",
        "cpu/jobs/mine/cpu.cfs_quota_us": "-1",
        "cpu/jobs/mine/cpu.cfs_period_us": "100000",
    },
    "mounted at its own group": {
        "membership": "0::/docker/abc",
        "memory.max": "1000",
        "memory.stat": "anon 300",
        "cpu.max": "150000 100000",
    },
}


@pytest.fixture
def mount(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    threads._cores_of_quota.cache_clear()
    cgroups._memory_limits.cache_clear()
    yield tmp_path
    threads._cores_of_quota.cache_clear()
    cgroups._memory_limits.cache_clear()


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_limits_of_an_enclosing_group_count(mount, monkeypatch, kind):
    for name, text in CONTAINERS[kind].items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_CORES", 64)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 64)
    monkeypatch.setattr(threads, "_blas_pools", list)
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    assert threads.thread_limit() == 2
    assert cgroups.memory_left() == 700
    assert memory.free_host_memory() == 700 or sys.platform != "linux"


def test_without_control_groups_there_is_no_limit(mount):
    assert cgroups.memory_left() == cgroups.cpu_quota() == math.inf
