"""When solves take the CUDA kernels, and what they do when one cannot be trusted. The GPU is emulation.py's."""

import ctypes
import dataclasses
import json

import emulation
import numpy as np
import pytest
from checks import quietly
from numpy.testing import assert_allclose, assert_array_equal

import gave_xp as gx
from gave_xp import _tuning as tuning
from gave_xp._cli import _check, main
from gave_xp._kernels.cuda import driver, first_use, members, nvrtc, stepper, table, trials
from gave_xp.methods import RIM, Accelerated, Auto, Newton, Pivoting

FIND_NVRTC = nvrtc.library.__wrapped__
FIND_DRIVER = driver.library.__wrapped__

rng = np.random.default_rng(0)
A = rng.standard_normal((20, 3, 3)) + 4 * np.eye(3)
b = rng.standard_normal((20, 3))
TALL = gx.gallery.paper(8, 3, rng=0)


def equations(method, **options):
    return gx.solve(A, 1.0, b, method=method, **options)


def lcps(method, **options):
    return gx.solve_lcp(A, b, lower=-0.1, upper=0.2, method=method, **options)


def regressions(method, **options):
    return gx.nnls(np.concat([A, A.mT], 1), np.concat([abs(b), b], 1), method=method, **options)


def sweeps(method, **options):
    return gx.solve(*TALL[:3], method=method, rng=0, rtol=0.2, **options)


ROUTES = {
    "auto, equations": (equations, Auto(), "newton"),
    "auto, LCPs": (lcps, Auto(), "pivoting"),
    "auto, NNLS": (regressions, Auto(), "pivoting"),
    "newton, LCPs": (lcps, Newton(), "newton"),
    "pivoting, equations": (equations, Pivoting(), "pivoting"),
    "accelerated": (sweeps, Accelerated(), "block step"),
    "rabk": (sweeps, RIM(step="constant", block_size=3), "block step"),
    "rimus-ps": (sweeps, RIM("uniform", block_size=3), "block step"),
}
each_kernel = pytest.mark.parametrize("route", ["auto, equations", "auto, LCPs", "accelerated"])


@pytest.fixture(autouse=True)
def _emulated(monkeypatch):
    emulation.install(monkeypatch, emulation.emulator())
    # Host threads are too slow for problems of the usual size, and for many sweeps between checks.
    monkeypatch.setattr(tuning, "FUSED_STEP_ENTRIES", 0)
    monkeypatch.setattr(tuning, "SYNC_SHARE", 1)
    monkeypatch.setattr(tuning, "LEAST_DEVICE_SECONDS", 0)  # or such small ones would go to the host


@pytest.fixture
def _without_trials(monkeypatch):
    monkeypatch.setattr(trials, "try_steps", lambda *_: None)
    monkeypatch.setattr(trials, "try_members", lambda *_: None)


def record(kernel, bits=64):
    return table.records(emulation.GPU, bits)[kernel]


@pytest.mark.parametrize("bits", [32, 64])
@each_kernel
def test_a_kernel_passes_its_trial_once_and_is_then_used(route, bits, monkeypatch):
    solve, method, kernel = ROUTES[route]
    first = solve(method, dtype=f"float{bits}")
    launches, fault = record(kernel, bits)
    assert (launches > 0, fault) == (True, None)

    monkeypatch.setattr(nvrtc, "build", pytest.fail)
    assert_array_equal(solve(method, dtype=f"float{bits}").x, first.x)
    assert record(kernel, bits) == (2 * launches, None)


@pytest.mark.usefixtures("_without_trials")
@pytest.mark.parametrize("route", ROUTES)
def test_a_solve_is_the_same_with_and_without_its_kernel(route):
    solve, method, kernel = ROUTES[route]
    expected = solve(dataclasses.replace(method, fused=False))
    assert not first_use._modules  # nothing was even built
    found = solve(method)
    assert record(kernel).launches
    assert np.all(found.success)
    assert found.method == expected.method
    # The driver can pass an LCP's z a step before its t has settled, which is what the kernel waits for.
    assert set(np.ravel(found.nit - expected.nit)) <= ({0, 1} if solve in (lcps, regressions) else {0})
    assert_allclose(found.x, expected.x, atol=1e-10)


def test_unfused_auto_also_finishes_without_kernels(monkeypatch):
    monkeypatch.setattr(tuning, "FUSED_MEMBERS", 1)
    assert lcps(Auto(fused=False), x0=lcps(Auto(fused=False)).x * (1 + 1e-10)).nit.any()
    assert not first_use._modules


@pytest.mark.usefixtures("_without_trials")
def test_members_that_the_kernel_leaves_are_solved_by_the_method():
    singular = A.copy()
    singular[0, :, 0] = 0
    right_sides = np.einsum("gij,gj->gi", singular, b)
    found, expected = (gx.solve(singular, 0.0, right_sides, method=Newton(fused)) for fused in (True, False))
    assert record("newton").launches == 1
    assert found.success.all()
    assert_allclose(found.x, expected.x, atol=1e-10)


@pytest.mark.usefixtures("_without_trials")
def test_the_kernel_keeps_to_maxiter():
    with pytest.warns(gx.ConvergenceWarning):
        assert equations("newton", maxiter=1).nit.max() == 1


def test_no_kernel_is_built_where_it_does_not_apply_or_is_not_favoured():
    equations("newton", callback=lambda state: None)
    gx.solve(A[:2], 1.0, b[:2], method="newton")
    gx.solve(A[:, :2], 0 * A[:, :2], b[:, :2], method="newton")
    gx.solve(np.eye(70) * 3, 1.0, np.ones((20, 70)), method="newton")
    gx.asymmetric_ridge(A, b, 1.0, 2.0)
    sweeps(Accelerated(direction="jacobian"))
    sweeps(RIM("gaussian", block_size=3))
    sweeps(RIM("uniform", "constant", block_size=3))
    gx.solve(np.asfortranarray(TALL.A), TALL.B, TALL.b, method="accelerated")
    # The kernel would read the matrices once for each right-hand side.
    quietly(gx.solve, *gx.gallery.paper(400, 100, rng=0)[:2], np.ones((2000, 400)), method="accelerated", maxiter=1)
    assert not first_use._modules


def spoil(monkeypatch, factor):
    """Scale the x that either kernel gives."""

    def spoilt(launch):
        def wrapper(*arguments):
            x, other = launch(*arguments)
            return x * factor, other

        return wrapper

    monkeypatch.setattr(members, "launch", spoilt(members.launch))
    monkeypatch.setattr(stepper.CudaStepper, "launch", spoilt(stepper.CudaStepper.launch))


def not_installed(name, **_):
    raise OSError(f"no {name}")


def remove_nvrtc(monkeypatch):
    monkeypatch.setattr(nvrtc, "library", FIND_NVRTC)
    monkeypatch.setattr(ctypes, "CDLL", not_installed)


def remove_driver(monkeypatch):
    monkeypatch.setattr(driver, "library", FIND_DRIVER)
    monkeypatch.setattr(ctypes, "CDLL", not_installed)


FAULTS = {
    "differs from the reference by 1.0e-06": lambda patch: spoil(patch, 1 + 1e-6),
    "differs from the reference by nan": lambda patch: spoil(patch, np.nan),
    "NVRTC was not found": remove_nvrtc,
    "driver was not found": remove_driver,
    "cuFuncSetAttribute failed": lambda patch: patch.setattr(driver, "_most_shared_bytes", lambda gpu: 2**17),
}


@pytest.mark.parametrize("route", ["auto, equations", "accelerated"])
@pytest.mark.parametrize("reason", FAULTS)
def test_a_kernel_that_cannot_be_trusted_is_left_out_with_its_reason(reason, route, monkeypatch):
    solve, method, kernel = ROUTES[route]
    expected = solve(dataclasses.replace(method, fused=False))
    FAULTS[reason](monkeypatch)
    assert_array_equal(solve(method).x, expected.x)
    assert reason in record(kernel).fault


@pytest.mark.usefixtures("_without_trials")
@each_kernel
def test_a_device_with_less_shared_memory_keeps_its_kernels(route, monkeypatch):
    solve, method, kernel = ROUTES[route]
    monkeypatch.setattr(ctypes.c_int.in_dll(emulation.emulator(), "offered_shared_bytes"), "value", 48 * 1024)
    solve(method)
    assert record(kernel).fault is None
    assert record(kernel).launches > 0


@pytest.mark.usefixtures("_without_trials")
@each_kernel
def test_a_launch_that_is_refused_after_the_trial_falls_back_too(route, monkeypatch):
    solve, method, kernel = ROUTES[route]
    monkeypatch.setattr(ctypes.c_int.in_dll(emulation.emulator(), "refuses_launches"), "value", 1)
    assert_array_equal(solve(method).x, solve(dataclasses.replace(method, fused=False)).x)
    assert "cuLaunchKernel failed with status 1: refused by the emulator" in record(kernel).fault


@pytest.mark.usefixtures("_without_trials")
@pytest.mark.parametrize("factor", [1.5, np.nan])
def test_a_wrong_kernel_that_passed_its_trial_gives_no_false_success(factor, monkeypatch):
    spoil(monkeypatch, factor)
    result = quietly(equations, "newton")
    residuals = np.einsum("gij,gj->gi", A, result.x) - abs(result.x) - b
    assert_array_equal(result.success, np.linalg.norm(residuals, axis=1) <= 1e-8 * np.linalg.norm(b, axis=1))


@pytest.mark.usefixtures("_without_trials")
def test_the_check_command_reports_launches_and_reasons(monkeypatch, capsys):
    def no_steps(*_):
        raise ArithmeticError("it is wrong")

    monkeypatch.setattr(trials, "try_steps", no_steps)
    monkeypatch.setattr(_check, "BACKENDS", ["numpy"])
    problems = [case for case in _check.cases(_check.Sizes(unknowns=8, members=20, order=3)) if case.kernel]
    monkeypatch.setattr(_check, "cases", lambda sizes: problems)
    assert main(["check", "--json"]) == 1

    out, err = capsys.readouterr()
    (target,) = json.loads(out)["targets"]
    assert target["gpu"] == {"name": "host threads", "architecture": "sm_86", "toolkit": "13.0", "driver": "13.0"}
    for check in target["checks"]:
        is_steps = "steps" in check["name"]
        assert (check["fault"] is None, check["cuda_launches"] > 0) == (not is_steps, not is_steps)
    assert "FAILED: solves go on without the CUDA kernel. ArithmeticError: it is wrong" in err
