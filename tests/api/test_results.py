"""What a caller sees: results, failures, callbacks, progress and the exported names."""

import dataclasses
import pickle

import numpy as np
import pytest
from checks import METHODS, easy, host, quietly, residual
from matplotlib.figure import Figure

import gave_xp as gx

A, B, b, PLANTED = easy(40, 20)


def test_the_exported_names():
    assert {module.__name__: sorted(module.__all__) for module in (gx, gx.methods, gx.distributed, gx.theory)} == {
        "gave_xp": [
            "ConvergenceWarning", "LCPResult", "LCPSolver", "NNLSSolver", "QPResult", "QPSolver", "RegressionResult",
            "Result", "Solutions", "Solver", "Status", "all_lcp_solutions", "all_solutions", "asymmetric_ridge",
            "distributed", "gallery", "io", "methods", "nnls", "solve", "solve_lcp", "solve_qp", "theory",
        ],
        "gave_xp.methods": [
            "Accelerated", "Auto", "Enumerate", "Jacobi", "MAP", "Multigrid", "Newton", "NewtonCG",
            "PSOR", "PeacemanRachford", "Picard",
            "Pivoting", "RIM", "SLA", "SmoothingNewton",
        ],
        "gave_xp.distributed": ["solve"],
        "gave_xp.theory": ["certify_unique", "convergence_factor", "error_bound", "zeta_range"],
    }  # fmt: skip


def test_a_result_is_frozen_and_prints_briefly_and_pickles():
    result = gx.solve(A, B, b)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.success = False
    assert len(repr(result).splitlines()) == 6
    assert "success: True" in repr(result)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


@pytest.mark.parametrize("method", METHODS)
def test_the_history_runs_from_the_start_to_the_answer(xp, method):
    result = gx.solve(xp(A), xp(B), xp(b), method=method, rng=0)
    steps, norms, names = zip(*result.history, strict=True)
    assert (steps[0], names[0], steps[-1]) == (0, "start", result.nit)
    assert list(steps) == sorted(steps)
    assert norms[0] == pytest.approx(np.linalg.norm(b), rel=1e-5)
    assert norms[-1] <= xp.rtol * norms[0]


@pytest.mark.parametrize("shape", [(10, 10), (40, 20), (150, 150), (300, 120)])
@pytest.mark.parametrize("kappa", [2, 1e7])
@pytest.mark.parametrize("start", [None, -3.0])
def test_the_kernel_for_small_problems_agrees_with_the_driver(shape, kappa, start):
    A, B, b, planted = gx.gallery.paper(*shape, kappa, rng=0)
    x0 = start and start * planted
    short, long = gx.solve(A, B, b, x0=x0), gx.solve(A, B, b, x0=x0, callback=lambda state: None)
    assert short.residual_norm / np.linalg.norm(b) == pytest.approx(residual(A, B, b, short.x), abs=1e-13)
    assert residual(A, B, b, short.x) <= 1e-8
    assert {name: type(value) for name, value in vars(short).items()} == {n: type(v) for n, v in vars(long).items()}
    assert (short.status, short.message, short.history[-1].nit) == (long.status, long.message, short.nit)


def test_the_answer_is_never_the_callers_start():
    x0 = PLANTED.copy()
    assert not np.shares_memory(gx.solve(A, B, b, x0=x0).x, x0)


@pytest.mark.parametrize("method", METHODS)
def test_the_iteration_limit_returns_the_best_iterate(xp, method):
    result = quietly(gx.solve, xp(A), xp(B), xp(b), method=method, rtol=0, maxiter=1, rng=0)
    assert (result.status, result.nit) == (gx.Status.MAXITER, 1)
    assert "maxiter" in result.message
    assert residual(A, B, b, result.x) <= 1


def test_atol_alone_can_decide(xp):
    result = gx.solve(xp(A), xp(B), xp(b), method="rabk-ps", rtol=0, atol=1e-2, rng=0)
    assert 1e-9 < result.residual_norm <= 1e-2


@pytest.mark.parametrize("method", METHODS)
def test_no_solution_ends_with_advice(xp, method):
    result = quietly(gx.solve, xp(np.eye(3) / 2), 1, xp(np.ones(3)), method=method, rng=0)  # x/2 − |x| ≤ 0
    assert result.status in (gx.Status.STALLED, gx.Status.DIVERGED)
    assert "no solution" in result.message or "method='auto'" in result.message


@pytest.mark.parametrize("method", ["rabk-ps", "picard"])
def test_divergence_is_named(xp, method):
    result = quietly(gx.solve, xp(np.eye(3)), 10, xp(np.ones(3)), method=method, rng=0)
    assert result.status is gx.Status.DIVERGED


def test_a_tolerance_under_rounding_is_named(xp):
    result = quietly(gx.solve, *(xp(array, "float32") for array in easy(20, 20)[:3]), method="newton", rtol=1e-12)
    assert "raise rtol or pass dtype=float64" in result.message


def test_the_warning_points_at_the_caller():
    with pytest.warns(gx.ConvergenceWarning) as caught:
        gx.solve_lcp([[0]], [-1], maxiter=3)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_true_states_and_can_stop(xp, method):
    states = []

    def callback(state):
        states.append((state.nit, host(state.x), state.residual_norm))
        raise StopIteration

    result = quietly(gx.solve, xp(A), xp(B), xp(b), method=method, rtol=0, callback=callback, rng=0)
    ((nit, x, norm),) = states
    assert (result.status, result.nit) == (gx.Status.STOPPED, nit)
    assert norm / np.linalg.norm(b) == pytest.approx(residual(A, B, b, x), abs=1e-6)


def test_an_error_in_a_callback_comes_through():
    with pytest.raises(ZeroDivisionError):
        gx.solve(A, B, b, callback=lambda state: 1 / 0)


def test_progress_goes_to_standard_error(xp, capsys):
    gx.solve(xp(A), xp(B), xp(b), method="rabk-ps", progress=True, rng=0)
    output, bar = capsys.readouterr()
    assert not output
    assert "rabk-ps 100%" in bar


def test_the_plot_has_a_line_for_each_stage():
    result = gx.solve(*gx.gallery.paper(450, 450, 11, rng=0)[:3], rng=0)
    lines = result.plot(Figure().subplots()).lines
    assert " -> ".join(line.get_label() for line in lines) == result.method == "accelerated -> picard"


@pytest.mark.parametrize("method", ["rabk-ps", "rimus", "rimgs-ps", "accelerated"])
def test_a_seed_fixes_the_answer_and_no_global_state_is_touched(xp, method):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    A, B, b = map(xp, easy(240, 20)[:3])
    first, again, other = (host(gx.solve(A, B, b, method=method, rng=seed).x) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
