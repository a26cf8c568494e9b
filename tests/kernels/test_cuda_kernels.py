"""The CUDA kernels on host threads, through the library's launch code, against the array-API code. See emulation.py."""

import ctypes
import dataclasses
import itertools
import mmap
import os
import shutil
import sys
from pathlib import Path

import emulation
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gave_xp._backends import NumPyBackend, choose
from gave_xp._backends.gpu import CuPyGpu, TorchGpu
from gave_xp._kernels.cuda import driver, members, nvrtc, stepper, trials
from gave_xp._kernels.reference.step import Partition, Rule, Stepper
from gave_xp._kernels.small import Iteration, SmallProblems
from gave_xp._operators import Dense, Diagonal
from gave_xp.methods import Newton, Pivoting
from gave_xp.methods._at_once import iterates

CLOSE = {32: 1e-4, 64: 1e-11}
METHODS = {Iteration.NEWTON: Newton(), Iteration.PIVOTING: Pivoting()}
both_precisions = pytest.mark.parametrize("bits", [32, 64])
both_iterations = pytest.mark.parametrize("iteration", Iteration, ids=lambda iteration: iteration.value)


@pytest.fixture(autouse=True)
def _emulated(monkeypatch):
    emulation.install(monkeypatch, emulation.emulator())


def assert_close(found, expected, bits):
    assert found.dtype == f"float{bits}"
    assert_allclose(found, expected, rtol=0, atol=CLOSE[bits] * abs(expected).max(), equal_nan=False)


def strided(array):
    """The same numbers with the axes in reverse order, one of them running backwards, and NaN in the gaps."""
    room = np.full([2 * length for length in array.shape[::-1]], np.nan, array.dtype)
    view = room[::2, ::-2, 1::2].T
    view[...] = array
    return view


def far_apart(array, axis):
    """The same numbers with the last along `axis` over 2³² entries from the first. Only their pages take memory."""
    strides = list(array.strides)
    strides[axis] = (2**32 // (array.shape[axis] - 1) + 1) * array.itemsize
    size = strides[axis] * (array.shape[axis] - 1) + array.nbytes
    try:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", 0x4000))
    except OSError as error:
        pytest.skip(f"no room for so many addresses: {error}")
    view = np.ndarray(array.shape, array.dtype, memory, strides=strides)
    view[...] = array
    return view


def operator(backend, array):
    return (Diagonal if array.shape[1] == 1 < array.shape[2] else Dense)(backend, array)


# Block steps

# m, n, rows in a block, groups of A and of B (0 for a diagonal), and members in each group
STEPS = {
    "one unknown": (5, 1, 2, 1, 1, 1),
    "single rows": (3, 31, 1, 1, 1, 1),
    "a whole tile": (7, 32, 3, 1, 1, 1),
    "several warps": (11, 259, 9, 1, 1, 1),
    "several slabs, some empty in the last block": (75, 5, 67, 1, 1, 1),
    "distinct matrices": (9, 5, 4, 3, 3, 1),
    "shared matrices": (9, 5, 4, 1, 1, 3),
    "distinct A, shared B": (9, 5, 4, 2, 1, 2),
    "diagonal B": (9, 9, 4, 2, 0, 1),
}


def step_case(m, n, height, A_groups, B_groups, shared, bits=64):
    rng = np.random.default_rng(0)
    B_shape = (B_groups, m, n) if B_groups else (A_groups, 1, n)
    shapes = ((A_groups, m, n), B_shape, (A_groups, shared, m), (A_groups, shared, n))
    arrays = [rng.standard_normal(shape).astype(f"float{bits}") for shape in shapes]
    partition = Partition.cut(rng.permutation(m), height)
    partition = dataclasses.replace(partition, norms_squared=rng.uniform(m, 2 * m, (A_groups, len(partition))))
    order = np.stack([rng.permutation(len(partition)) for _ in range(A_groups)])
    return arrays, partition, order


def equation(backend, A, B, b):
    return trials.PlainEquation(backend, Dense(backend, A), operator(backend, B), b)


def fused_steps(arrays, partition, order, rule):
    *data, x = arrays
    bits = 8 * x.itemsize
    module = emulation.module_of(stepper.SOURCE, bits)
    found = stepper.CudaStepper(equation(NumPyBackend(bits), *data), rule, lambda _: module).run(x, partition, order)
    assert (module.launches, module.fault) == (3 * order.shape[1], None)
    return found


def check_steps(arrays, partition, order, rule=Rule(True, 0.9)):  # noqa: B008
    *data, x = copies = [np.array(array, float) for array in arrays]
    expected = Stepper(equation(NumPyBackend(64), *data), rule).run(x, partition, order)
    for ours, theirs in zip(fused_steps(arrays, partition, order, rule), expected, strict=True):
        assert_close(ours, theirs, 8 * arrays[0].itemsize)
    for array, copy in zip(arrays, copies, strict=True):
        assert_array_equal(array, copy)


@both_precisions
@pytest.mark.parametrize("kind", STEPS)
def test_polyak_steps(kind, bits):
    check_steps(*step_case(*STEPS[kind], bits))


@both_precisions
@pytest.mark.parametrize("kind", ["a whole tile", "distinct A, shared B", "diagonal B"])
def test_constant_steps(kind, bits):
    check_steps(*step_case(*STEPS[kind], bits), Rule(False, 0.7))


def test_one_order_for_all_groups_with_blocks_of_uneven_heights():
    arrays, _, _ = step_case(*STEPS["distinct matrices"])
    check_steps(arrays, Partition.shuffled(9, 4, 2, np.random.default_rng(0)), np.arange(4)[None])


@pytest.mark.parametrize("kind", ["distinct A, shared B", "diagonal B"])
def test_steps_on_strided_arrays(kind):
    arrays, partition, order = step_case(*STEPS[kind])
    check_steps(list(map(strided, arrays)), partition, order)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_steps_on_entries_beyond_32_bit_indices(axis):
    (A, B, b, x), partition, order = step_case(*STEPS["distinct matrices"], 32)
    check_steps([far_apart(A, axis), far_apart(B, axis), far_apart(b, 2), far_apart(x, 0)], partition, order)


@both_precisions
@pytest.mark.parametrize("residual", [0, 1])
def test_a_step_with_g_zero_stays_where_it_is(residual, bits):
    (A, B, b, x), partition, order = step_case(*STEPS["a whole tile"], bits)
    end, length = fused_steps([0 * A, 0 * B, 0 * b + residual, x], partition, order, Rule(True, 1.0))
    assert_array_equal(end, x)
    assert_allclose(length, residual * np.sqrt(7), rtol=1e-6)


def test_steps_give_the_same_bits_on_any_grid(monkeypatch):
    case = (*step_case(*STEPS["distinct A, shared B"], 32), Rule(True, 1.0))
    first = fused_steps(*case)
    monkeypatch.setattr(driver, "MOST_BLOCKS", 3)
    for again, before in zip(fused_steps(*case), first, strict=True):
        assert_array_equal(again, before)


def test_launches_go_to_the_librarys_stream():
    check_steps(*step_case(*STEPS["one unknown"]))
    assert ctypes.c_void_p.in_dll(emulation.emulator(), "last_stream").value == emulation.STREAM


@pytest.mark.torch
def test_steps_on_torchs_tensors(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(TorchGpu, "stream", lambda _: emulation.STREAM)
    module = emulation.module_of(stepper.SOURCE, 32, TorchGpu(0))
    backend = choose({}, "torch", "cpu", "float32")
    trials.try_steps(module, backend)

    arrays, partition, order = step_case(*STEPS["distinct A, shared B"], 32)
    *data, x = (torch.from_numpy(np.repeat(array, 2, axis=2))[..., 1::2] for array in arrays)
    problem = equation(backend, *data)
    found = stepper.CudaStepper(problem, Rule(True, 1.0), lambda _: module).launch(module, x, partition, order)
    assert_close(found[0].numpy(), Stepper(problem, Rule(True, 1.0)).run(x, partition, order)[0].numpy(), 32)


@pytest.mark.cupy
def test_a_view_of_cupys_is_located_as_numpys_is():
    """CuPy can describe memory that it does not own without a driver, though it can do nothing with it."""
    cupy = pytest.importorskip("cupy")
    host = np.zeros((3, 4, 6), np.float32)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=0)
    array = cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0))
    assert CuPyGpu(0).locate(array[1:, ::-2, 1::2].mT) == emulation.GPU.locate(host[1:, ::-2, 1::2].mT)


# Small problems


def small_case(form, n, groups=3, shared=1, bits=64, dominance=3.0, seed=0, extra_rows=0):
    """A, B, b, and for an LCP its bounds. With little dominance the iterations are long, and may fail."""
    rng = np.random.default_rng(seed)
    m = n + extra_rows
    A = rng.standard_normal((groups, m, n)) / np.sqrt(n) + dominance * np.eye(m, n)
    x = rng.standard_normal((groups, shared, n))
    if form == "dense":
        B = rng.standard_normal((groups, m, n)) / np.sqrt(4 * n)
        rows = rng.permutation(m)  # so that the elimination must exchange them
        arrays = [A[:, rows], B[:, rows], (x @ A.mT - abs(x) @ B.mT)[..., rows]]
    elif form == "diagonal":
        B = rng.uniform(0.5, 1, (1, 1, n))
        arrays = [A, B, x @ A.mT - abs(x) * B]
    else:
        lower = np.zeros((1, 1, 1))
        upper = lower + np.inf
        if form == "box":  # with fixed, free and one-sided entries
            lower = rng.choice([-np.inf, -0.2, 0.1], (groups, shared, n))
            upper = rng.choice([0.1, 0.3, np.inf], (groups, shared, n))
        arrays = [A, np.ones((1, 1, n)), x, lower, upper]
    return [array.astype(f"float{bits}") for array in arrays]


def as_problems(A, B, b, *bounds):
    backend = NumPyBackend(8 * A.itemsize)
    return SmallProblems(Dense(backend, A), operator(backend, B), b, bounds or None)


def fused_members(iteration, arrays, most_steps=30):
    problems = as_problems(*arrays)
    backend = problems.A.backend
    start = backend.full((*problems.b.shape[:2], problems.A.shape[1]), 0.05)
    goal = np.full(start[..., 0].size, 1e-5 if backend.bits == 32 else 1e-12)
    module = emulation.module_of(members.SOURCES[iteration], backend.bits)
    return start, *members.launch(module, iteration, problems, start, goal, most_steps)


def check_members(iteration, arrays, most_steps=30):
    """The kernel must finish the members that the method does, at the same point and in the same number of steps."""
    start, end, steps = fused_members(iteration, arrays, most_steps)
    exact = as_problems(*(np.array(array, float) for array in arrays))
    expected = start.astype(float).reshape(steps.size, -1)
    expected_steps = np.zeros(steps.size, int)
    with np.errstate(all="ignore"):
        path = itertools.islice(iterates(METHODS[iteration], exact, start.astype(float)), most_steps)
        for count, x in enumerate(path, 1):
            z = x if exact.bounds is None else np.clip(x, *exact.bounds)
            rest = -exact.B.matvec(abs(x)) if exact.bounds is None else x - z
            is_solved = abs(exact.A.matvec(z) + rest - exact.b).max(axis=-1).ravel() < 1e-6
            is_new = is_solved & (expected_steps == 0)
            expected[is_new] = x.reshape(expected.shape)[is_new]
            expected_steps[is_new] = count
    assert_array_equal(steps, expected_steps)
    assert_close(end.reshape(expected.shape), expected, 8 * arrays[0].itemsize)
    return steps


@both_precisions
@both_iterations
@pytest.mark.parametrize("form", ["dense", "diagonal", "lcp", "box"])
@pytest.mark.parametrize("n", [1, 6, 11])
def test_members_are_finished_as_the_method_finishes_them(n, form, iteration, bits):
    assert check_members(iteration, small_case(form, n, bits=bits)).all()


@both_iterations
@pytest.mark.parametrize("form", ["dense", "box"])
def test_strided_members_that_share_matrices_and_thread_blocks(form, iteration, monkeypatch):
    monkeypatch.setattr(driver, "MOST_BLOCKS", 2)
    assert check_members(iteration, list(map(strided, small_case(form, 5, groups=2, shared=3)))).all()


@both_precisions
def test_tall_members(bits):
    assert check_members(Iteration.NEWTON, small_case("dense", 5, bits=bits, extra_rows=34)).all()


@pytest.mark.parametrize(("form", "n", "bits"), [("dense", 50, 64), ("lcp", 87, 32)])
def test_the_largest_members_that_fit(form, n, bits, monkeypatch):
    monkeypatch.setattr(members, "_MOST_WARPS", 2)  # so that a thread takes several entries of a vector
    arrays, larger = (small_case(form, order, groups=1, bits=bits, dominance=50) for order in (n, n + 1))
    sizes = [members.shared_bytes(as_problems(*case)) for case in (arrays, larger)]
    assert sizes[0] <= driver.MOST_SHARED_BYTES < sizes[1]
    assert check_members(Iteration.NEWTON, arrays, most_steps=3).all()


@pytest.mark.parametrize("form", ["diagonal", "lcp"])
def test_newton_backtracks_and_gives_up_as_the_method_does(form):
    steps = check_members(Iteration.NEWTON, small_case(form, 4, groups=24, dominance=0.5), most_steps=12)
    assert steps.min() == 0
    assert steps.max() > 4  # beyond the free steps


def test_pivoting_turns_to_murtys_rule_as_the_method_does():
    A, *rest = small_case("lcp", 4, groups=4, dominance=0, seed=2)
    nearly_skew = A - A.mT + 0.05 * np.eye(4)  # a P-matrix, on which block steps can cycle
    steps = check_members(Iteration.PIVOTING, [nearly_skew, *rest], most_steps=20)
    assert steps.max() > 12  # beyond the tries of block steps


@both_iterations
@pytest.mark.parametrize("entry", [0.0, 1e-20, np.nan, np.inf])
def test_a_singular_or_invalid_member_is_handed_back_alone(entry, iteration):
    A, B, b = small_case("dense", 3)
    A[1, :, 1] *= entry
    B[1, :, 1] = 0
    start, end, steps = fused_members(iteration, [A, B, b])
    assert (steps > 0).tolist() == [True, False, True]
    assert_array_equal(end[1], start[1])


def test_members_beyond_32_bit_indices():
    A, B, b = small_case("dense", 3, bits=32)
    assert check_members(Iteration.NEWTON, [far_apart(A, 0), far_apart(B, 1), far_apart(b, 0)]).all()


# Races


def exercise(library):
    """Every kernel and form, with several warps, and thread blocks that take several tasks. For a new process."""
    patch = pytest.MonkeyPatch()
    emulation.install(patch, ctypes.CDLL(library))
    patch.setattr(driver, "MOST_BLOCKS", 2)
    patch.setattr(members, "_MOST_WARPS", 2)
    fused_members(Iteration.NEWTON, small_case("dense", 9, extra_rows=2))
    fused_members(Iteration.NEWTON, small_case("diagonal", 4, groups=6, dominance=0.5), most_steps=7)  # it backtracks
    fused_members(Iteration.PIVOTING, small_case("box", 9))
    fused_members(Iteration.NEWTON, small_case("lcp", 33, groups=1), most_steps=1)  # a vector takes two warps
    fused_members(Iteration.PIVOTING, small_case("dense", 33, groups=1), most_steps=2)
    for kind in ((3, 257, 2, 3, 3, 1), (35, 33, 34, 1, 1, 1), STEPS["diagonal B"]):
        fused_steps(*step_case(*kind), Rule(True, 1.0))


@pytest.fixture(scope="module")
def sanitized():
    """The environment in which Python runs with the thread sanitizer, or else the test is skipped."""
    runtime = emulation.run(emulation.host_compiler(), "-print-file-name=libtsan.so").stdout.strip()
    if not Path(runtime).is_file():
        pytest.skip("the C++ compiler has no runtime for the thread sanitizer")
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",  # its threads are not instrumented
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    library = Path(emulation.folder().name) / "sanitized_probe.so"
    probe = emulation.compile_probe(emulation.host_compiler(), library, "-fsanitize=thread")
    if probe.returncode == 0:
        probe = emulation.run(
            sys.executable, "-c", f"import ctypes, numpy; ctypes.CDLL({str(library)!r})", env=environment
        )
    if probe.returncode or probe.stderr:
        pytest.skip(f"the thread sanitizer does not start here: {probe.stderr[:200]}")
    return environment


def look_for_races(environment, folder, sources):
    library = emulation.compile_emulator(folder / "sanitized.so", "-O0", "-fsanitize=thread", sources=sources)
    program = f"import test_cuda_kernels; test_cuda_kernels.exercise({str(library)!r})"
    done = emulation.run(sys.executable, "-c", program, env=environment)
    if "unexpected memory mapping" in done.stderr:  # with wide address randomisation it starts only now and then
        pytest.skip("the thread sanitizer does not start with this layout of memory")
    return done


def test_the_sanitizer_finds_no_race(sanitized, tmp_path):
    done = look_for_races(sanitized, tmp_path, nvrtc.SOURCES)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_sanitizer_finds_a_missing_barrier(sanitized, tmp_path):
    header = shutil.copytree(nvrtc.SOURCES, tmp_path / "sources") / "member.cuh"
    header.write_text(header.read_text().replace("__syncthreads();", "", 1))
    assert "data race" in look_for_races(sanitized, tmp_path, header.parent).stderr
