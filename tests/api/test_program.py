"""Quadratic programs. Answers are planted, or checked against the optimality conditions in NumPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from checks import host, lcp_residual, quietly

import gave_xp as gx

inf = np.inf


def planted(n=8, m=12, p=2, seed=0, rank=None, density=1.0):
    """A program with every kind of limit, and its x, z, y and z_box."""
    rng = np.random.default_rng(seed)

    def rows(count):
        return rng.standard_normal((count, n)) * (rng.random((count, n)) < density) + 2 * np.eye(count, n)[:, ::-1]

    R, G, A = rows(n if rank is None else rank), rows(m), rows(p)
    P = R.T @ R + (rank is None) * np.eye(n)
    x, y = rng.standard_normal(n), rng.standard_normal(p)
    z = np.resize([1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0, 0], m) * rng.uniform(1, 2, m)
    z_box = np.resize([-1, 0, 0, 1, 0, 0, 0, 0], n) * rng.uniform(1, 2, n)

    def limits(value, multiplier):
        below, above = rng.choice([1, 2, inf], (2, value.size))
        return value - np.where(multiplier < 0, 0, below), value + np.where(multiplier > 0, 0, above)

    (h_lower, h), (lb, ub) = limits(G @ x, z), limits(x, z_box)
    q = -(P @ x + G.T @ z + A.T @ y + z_box)
    program = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": A @ x, "lb": lb, "ub": ub, "h_lower": h_lower}
    return program, {"x": x, "z": z, "y": y, "z_box": z_box}


def on(xp, program):
    return {name: xp(value) for name, value in program.items()}


def assert_is(result, answer, atol=1e-8):
    assert host(result.success).all()
    for name, value in answer.items():
        np.testing.assert_allclose(host(getattr(result, name)), value, atol=atol, err_msg=name)


def objective(program, x):
    return x @ program["P"] @ x / 2 + program["q"] @ x


@pytest.mark.parametrize("seed", range(3))
def test_the_planted_answer_is_found_with_its_multipliers(xp, seed):
    program, answer = planted(seed=seed)
    result = gx.solve_qp(**on(xp, program))
    assert_is(result, answer, atol=300 * xp.rtol)
    assert type(result) is gx.QPResult
    assert type(result.x) is type(result.z) is type(xp([0]))
    assert result.objective == pytest.approx(objective(program, answer["x"]), rel=100 * xp.rtol)


@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("sparse", ["PGA", "P", "GA"])
@pytest.mark.parametrize("kind", [scipy.sparse.csc_matrix, scipy.sparse.csr_array, scipy.sparse.coo_array])
def test_any_block_may_be_sparse(n, sparse, kind):
    program, answer = planted(n, n, n // 8, density=4 / n)
    result = gx.solve_qp(**program | {name: kind(program[name]) for name in sparse})
    assert_is(result, {"x": answer["x"]}, atol=1e-7)  # some active rows are dependent
    assert result.objective == pytest.approx(objective(program, answer["x"]))


def test_any_argument_may_be_left_out():
    eye = np.eye(2)
    assert_is(gx.solve_qp(eye, [1, -2]), {"x": [-1, 2], "z": [], "y": [], "z_box": [0, 0]})
    assert_is(gx.solve_qp(eye, None, A=[1, 1], b=2), {"x": [1, 1], "y": [-1]})
    assert_is(gx.solve_qp(None, [1, -1], lb=0, ub=[2, 3]), {"x": [0, 3], "z_box": [-1, 1]})
    assert_is(gx.solve_qp(None, [1, 2], [1, 1], h_lower=1, lb=0), {"x": [1, 0], "z": [-1], "z_box": [0, -1]})
    assert_is(gx.solve_qp(eye, np.ones(2), np.zeros((0, 2)), np.zeros(0), None, np.zeros(0)), {"x": [-1, -1]})


@pytest.mark.parametrize("none", [inf, np.finfo(float).max, np.finfo(np.float32).max, 1e20])
def test_a_huge_limit_is_none(none):
    h, ub = np.array([1, none], type(none)), np.full(2, none)
    result = gx.solve_qp(np.eye(2), np.array([-3.0, -1]), np.eye(2), h, lb=-ub, ub=ub, h_lower=-ub)
    assert_is(result, {"x": [1, 1], "z": [2, 0]}, atol=1e-12)


def test_equal_limits_make_an_equation(xp):
    result = gx.solve_qp(xp(np.eye(2)), xp([[0, 0], [-4, -4]]), xp([1, 1]), xp([2]), h_lower=xp([2]))
    assert_is(result, {"x": np.ones((2, 2)), "z": [[-1], [3]]}, atol=100 * xp.rtol)


@pytest.mark.parametrize("batched", ["q", "h", "h_lower", "b", "lb", "ub", "P", "G", "A"])
def test_any_argument_may_have_a_batch(xp, batched):
    program, _ = planted()
    members = [program | {batched: program[batched] * scale} for scale in (1, 1.001, 0.999)]
    result = gx.solve_qp(**on(xp, program | {batched: np.stack([member[batched] for member in members])}))
    singles = [gx.solve_qp(**member) for member in members]
    names = ("x", "z", "y", "z_box", "objective")
    assert_is(result, {name: [getattr(single, name) for single in singles] for name in names}, atol=300 * xp.rtol)


def test_a_nearly_symmetric_matrix_is_replaced_and_a_triangle_is_refused():
    for n, kind in ((8, np.asarray), (200, scipy.sparse.csc_array)):
        program, answer = planted(n, 4, 1, density=4 / n)
        P = program["P"]
        assert_is(gx.solve_qp(**program | {"P": kind(P + 1e-5 * (np.triu(P) - np.tril(P)))}), answer)
        with pytest.raises(ValueError, match="One triangle is not enough"):
            gx.solve_qp(**program | {"P": kind(np.triu(P))})
        with pytest.raises(ValueError, match="One triangle is not enough"):
            gx.QPSolver(kind(np.triu(P)))


def test_an_indefinite_program_ends_at_a_stationary_point():
    result = gx.solve_qp(np.diag([1.0, -1]), np.array([-1.0, -2]), lb=-1, ub=[3, 1])
    assert_is(result, {"x": [1, 1], "z_box": [0, 3]})


def test_a_result_is_a_start_that_needs_no_step(xp):
    program = on(xp, planted()[0])
    first = gx.solve_qp(**program)
    assert gx.solve_qp(**program, x0=first, maxiter=0).success
    assert not quietly(gx.solve_qp, **program, x0=first.x, maxiter=0).success
    assert gx.solve_qp(**program, x0=first.x).success


def test_a_prepared_solver_follows_its_limits_as_they_come_and_go(xp):
    solver = gx.QPSolver(xp(np.eye(2)), G=xp(np.eye(2)), ub=xp([9, 9]))
    result = None
    for h_lower, h in [(None, [1, 1]), ([-1, -inf], [1, inf]), ([-inf, -2], [4, 2]), ([5, 5], None), (None, [1, 1])]:
        limits = {name: xp(value) for name, value in (("h", h), ("h_lower", h_lower)) if value}
        result = solver.solve(xp([-3, 3]), **limits, x0=result)
        x = np.clip([3, -3], h_lower or -inf, h or inf)
        assert_is(result, {"x": x, "z": [3, -3] - x}, atol=100 * xp.rtol)
    assert_is(solver.solve(xp([-3, 3]), h=xp([5, 5]), ub=2), {"x": [2, -3], "z_box": [1, 0]}, atol=100 * xp.rtol)


def test_a_prepared_solver_has_its_own_copies_and_can_be_pickled():
    program, answer = planted()
    fixed = {name: program.pop(name) for name in ("P", "G", "A", "lb", "ub")}
    solver = gx.QPSolver(**fixed)
    for value in fixed.values():
        value[...] = 0
    assert_is(solver.solve(**program), answer)
    assert_is(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solver)).solve(**program))), answer)


def test_a_callback_sees_x_alone():
    program, answer = planted()
    seen = []
    gx.solve_qp(**program, callback=lambda state: seen.append(state.x))
    np.testing.assert_allclose(seen[-1], answer["x"], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"G": None}, "h is given without G"),
        ({"h": None, "h_lower": None}, "G is given without h or h_lower"),
        ({"b": None}, "A is given without b"),
        ({"h": np.ones(3)}, r"h has shape \(3,\); expected .*12\), as G has shape \(12, 8\)"),
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\); expected .*8\), as P has shape"),
        ({"P": np.ones((3, 8))}, "square"),
        ({"h": np.full(12, np.nan)}, "h contains NaN"),
        ({"h": np.full(12, -inf)}, "h contains NaN or -inf"),
        ({"h_lower": np.full(12, np.nan)}, "h_lower contains NaN"),
        ({"b": np.full(2, inf)}, "b contains NaN or infinity"),
        ({"G": np.full((12, 8), np.nan)}, "G contains NaN"),
        ({"P": np.full((8, 8), inf)}, "P contains NaN"),
        ({"lb": np.ones(8), "ub": np.zeros(8)}, "lb is greater than ub"),
        ({"q": np.ones((2, 8)), "h": np.ones((3, 12))}, r"\(2,\) for q, \(3,\) for h"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        gx.solve_qp(**planted()[0] | change)


@pytest.mark.torch
def test_every_argument_has_derivatives():
    import torch

    program, _ = planted(4, 6, 1)

    def fields(P, *rest):
        result = gx.solve_qp(**dict(zip(program, ((P + P.T) / 2, *rest), strict=True)))
        return torch.cat([result.x, result.z, result.y, result.z_box, result.objective[None]])

    program["lb"][3], program["ub"][3] = -9, 9  # so that the active rows are fewer than the unknowns
    program["h_lower"][5] = -inf
    leaves = [torch.tensor(value, requires_grad=True) for value in program.values()]
    assert torch.autograd.gradcheck(fields, leaves, fast_mode=True, check_forward_ad=True)


@pytest.mark.torch
def test_sparse_blocks_have_the_derivatives_of_dense_ones():
    import torch

    program, _ = planted(120, 60, 10, density=0.02)

    def gradients(sparse):
        leaves = {name: torch.tensor(value, requires_grad=True) for name, value in program.items()}
        result = gx.solve_qp(**leaves | {name: leaves[name].to_sparse() for name in sparse})
        loss = result.x.sum() + result.z.square().sum() + result.objective
        return dict(zip(leaves, torch.autograd.grad(loss, list(leaves.values())), strict=True))

    dense, sparse = gradients(""), gradients("PG")
    for name, value in program.items():
        np.testing.assert_allclose(sparse[name], dense[name].numpy() * (value != 0 if name in "PG" else 1), atol=1e-7)


@pytest.mark.torch
def test_a_prepared_solver_trains_and_vmap_maps():
    import torch

    G = torch.ones(1, 2, dtype=torch.float64, requires_grad=True)
    solver = gx.QPSolver(torch.eye(2, dtype=torch.float64), G=G, copy=False)
    for size in (1.0, 2.0):
        G.data.fill_(size)
        x = solver.solve([-3, -3], h=[2], h_lower=[-2]).x
        np.testing.assert_allclose(x.detach(), [1 / size] * 2)
        np.testing.assert_allclose(torch.autograd.grad(x.sum(), G)[0], [[-1 / size**2] * 2])

    def layer(h):
        return gx.solve_qp(torch.eye(2), torch.tensor([-3.0, -3]), torch.ones(1, 2), h, h_lower=-h).objective

    h = torch.tensor([[2.0], [8]])
    np.testing.assert_allclose(torch.func.vmap(layer)(h), [-5, -9], rtol=1e-5)
    np.testing.assert_allclose(torch.func.vmap(torch.func.grad(layer))(h), [[-2], [0]], atol=1e-5)


@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, scipy.sparse.csc_array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("n", [8, 80])
def test_the_compiled_door_poses_what_the_definition_does(kind, n):
    program, _ = planted(n, n, 2, density=4 / n)
    program |= {name: kind(program[name]) for name in "PGA"}
    program["h_lower"][0] = program["h"][0]
    compiled = gx.solve_qp(**program)
    general = gx.solve_qp(**program | {"q": program["q"].tolist()}, x0=compiled, maxiter=0)
    assert_is(general, {name: getattr(compiled, name) for name in ("x", "z", "y", "z_box", "objective")}, atol=1e-12)
    assert vars(general).keys() == vars(compiled).keys()


# Programs without a solution


@pytest.mark.parametrize("n", [3, 150])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"h": [9, -1, 9], "h_lower": [-9, -9, 0]}, "row 1 of G at h; row 2 of G at h_lower."),
        ({"h": [9, -1, 9], "lb": 0}, "row 1 of G at h; lb[0, 1]."),
        ({"h": [1, 9, 9], "A": [0, 0, 1], "b": 2}, "row 0 of G at h; row 0 of A."),
        ({"h": [1, 9, 9], "h_lower": [2, -9, -9]}, "row 0 of G at h; row 0 of G at h_lower."),
        ({"G": np.zeros((3, 3)), "h": [1, -1e-3, 0]}, "row 1 of G at h."),
    ],
)
def test_an_infeasible_program_names_what_conflicts(n, change, named):
    program = {"G": [[0, 0, 1], [1, 1, 0], [2, 2, 0]]} | change
    for name in {"G", "A"} & set(program):
        program[name] = np.pad(np.atleast_2d(program[name]), ((0, 0), (0, n - 3))) * 1.0
    with pytest.warns(gx.ConvergenceWarning, match="The program is infeasible"):
        result = gx.solve_qp(scipy.sparse.eye_array(n), np.ones(n), **program)
    assert result.unsolvable
    assert result.message.endswith(f": {named}")


def test_an_unbounded_program_names_its_direction(xp):
    if xp.bits < 64:
        pytest.skip("a proof needs float64")
    result = quietly(gx.solve_qp, xp(np.diag([1, 0, 0])), xp([1, -1, 0]), xp([[0, 1, -1], [1, 0, 0]]), xp([1, 1]))
    assert result.unsolvable
    assert "is unbounded" in result.message
    assert result.message.endswith("x[1, 2].")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_only_the_infeasible_members_of_a_batch_are_called_so(xp, dtype):
    if xp.bits < 64:
        pytest.skip("a proof needs float64")
    h = np.array([[1, 0], [1, -2], [0.3, -np.nextafter(0.3, 1, dtype=dtype)]])  # the last misses by one rounding
    result = quietly(gx.solve_qp, *(xp(value, dtype) for value in ([[1]], [0], [[1], [-1]], h)))
    assert host(result.unsolvable).tolist() == [False, True, False]
    assert host(result.success).tolist() == [True, False, True]
    assert "rows 0, 1 of G at h" in result.message


def test_a_program_with_bounds_alone_can_be_unbounded():
    result = quietly(gx.solve_qp, np.diag([1.0, 0]), np.array([1.0, -1]), lb=0)
    assert result.unsolvable
    assert result.message.endswith("x[1].")


def test_a_part_that_nothing_drives_does_not_hide_a_conflict():
    """The last unknown rests at 0 in a block of its own, where an interior point is never near a solution."""
    n = 120
    G = scipy.sparse.eye_array(n - 2, n) + scipy.sparse.eye_array(n - 2, n, k=1)
    result = quietly(gx.solve_qp, scipy.sparse.eye_array(n), None, G, np.r_[-1, np.ones(n - 3)], lb=0)
    assert (result.unsolvable, result.method.split()[-1]) == (True, "interior-point")


def test_a_batch_too_large_for_the_host_is_solved_where_it_is(xp, monkeypatch):
    monkeypatch.setattr("gave_xp._tuning.LEAST_DEVICE_SECONDS", 0)
    rng = np.random.default_rng(0)
    R, G = rng.standard_normal((8, 6, 6)), rng.standard_normal((8, 12, 6))
    M = np.block([[R @ R.mT + np.eye(6), G.mT], [-G, np.zeros((8, 12, 12))]])
    q, lower = np.c_[3 * rng.standard_normal((8, 6)), rng.random((8, 12))], np.repeat([-inf, 0], [6, 12])
    result = gx.solve_lcp(xp(M), xp(q), lower=xp(lower))
    if xp.bits == 64:
        assert result.method == ("pivoting" if xp.is_host else "interior-point")
    assert lcp_residual(M, q, result.x, lower).max() < 10 * xp.rtol
