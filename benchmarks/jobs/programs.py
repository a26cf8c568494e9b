"""Many small quadratic programs that share their matrices."""

import warnings
from functools import partial

import numpy as np
import scipy.linalg

import gave_xp as gx

from .. import checks, problems
from ..contest import Contest, path_of, training_step
from ..harness import optional
from ..lcp_peers import DAQP_TOLERANCE

MASSES = 6
FORCES = 3  # each acts between two neighbouring masses
MOST_FORCE = 0.5
MOST_DISPLACEMENT = 2.2
SAMPLING_TIME = 0.5
DAQP_SOLVED = 1


def _chain_of_masses():
    """A and B of the step state ← A state + B forces, where the state holds the positions and then the velocities."""
    states = 2 * MASSES
    generator = np.zeros((states + FORCES, states + FORCES))
    generator[:MASSES, MASSES:states] = np.eye(MASSES)
    generator[MASSES:states, :MASSES] = -problems.laplacian(MASSES, dimensions=1).toarray()
    generator[MASSES:states, states:] = np.kron(np.eye(FORCES), [[1], [-1]])
    step = scipy.linalg.expm(SAMPLING_TIME * generator)
    return step[:states, :states], step[:states, states:]


def _predictions(A, B, horizon):
    """The matrices that map the present state, and the planned forces, to each future state."""
    from_state = [np.eye(len(A))]
    from_forces = [np.zeros((len(A), FORCES * horizon))]
    for step in range(horizon):
        from_state.append(A @ from_state[-1])
        from_forces.append(A @ from_forces[-1])
        from_forces[-1][:, FORCES * step : FORCES * (step + 1)] = B
    return np.vstack(from_state[1:]), np.vstack(from_forces[1:])


def warm_daqp(P, G, limit, vectors):
    """DAQP, warm-started."""
    model = optional("daqp").Model()
    q, h_lower, h = vectors[0]
    model.setup(P, q, G, np.concatenate([limit, h]), np.concatenate([-limit, h_lower]))
    plans = []
    for q, h_lower, h in vectors:
        model.update(f=q, bupper=np.concatenate([limit, h]), blower=np.concatenate([-limit, h_lower]))
        plans.append(np.array(model.solve()[0]))
    return plans


def _control(P, G, limit, vectors):
    solver = gx.QPSolver(P, G=G, lb=-limit, ub=limit)
    results = []
    for q, h_lower, h in vectors:
        results.append(solver.solve(q, h=h, h_lower=h_lower, x0=results[-1] if results else None))
    return path_of(results)


def controller(bench, rng):
    """Predictive control of masses on springs under random kicks. The closed loop is recorded first, and replayed."""
    daqp = optional("daqp")
    horizon, steps = bench.size((30, 100), (5, 4))
    A, B = _chain_of_masses()
    from_state, from_forces = _predictions(A, B, horizon)
    is_position = np.tile(np.arange(len(A)) < MASSES, horizon)
    P = from_forces.T @ from_forces + np.eye(FORCES * horizon)
    G = from_forces[is_position]
    limit = np.full(len(P), MOST_FORCE)

    state = np.pad(rng.uniform(-1.5, 1.5, MASSES), (0, MASSES))
    vectors = []
    plans = []
    while len(plans) < steps:
        coasting = from_state @ state
        q = from_forces.T @ coasting
        h_lower = -MOST_DISPLACEMENT - coasting[is_position]
        h = MOST_DISPLACEMENT - coasting[is_position]
        plan, _, status, _ = daqp.solve(P, q, G, np.r_[limit, h], np.r_[-limit, h_lower], primal_tol=DAQP_TOLERANCE)
        if status != DAQP_SOLVED:  # the kicks have left no feasible plan, so calm the masses
            state *= 0.9
            continue
        vectors.append((q, h_lower, h))
        plans.append(plan)
        state = A @ state + B @ plan[:FORCES] + np.pad(rng.uniform(-0.5, 0.5, MASSES), (MASSES, 0))

    problem = P, G, limit, vectors
    return Contest(partial(_control, *problem), [warm_daqp], problem, lambda x: np.abs(x - plans).max(axis=-1) <= 1e-5)


def _exact_training_step(P, q, G, h, weights):
    """x by DAQP, and the gradients in q and G from the optimality system of each member's active constraints."""
    x = np.empty_like(q)
    q_gradient = np.empty_like(q)
    G_gradient = np.zeros_like(G)
    for member in range(len(q)):
        x[member], _, _, info = optional("daqp").solve(P, q[member], G, h[member], primal_tol=DAQP_TOLERANCE)
        is_active = info["lam"] > 0
        rows = G[is_active]
        system = np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        adjoint = np.linalg.solve(system, np.pad(-weights[member], (0, len(rows))))
        q_gradient[member], of_rows = np.split(adjoint, [len(P)])
        G_gradient[is_active] += np.outer(info["lam"][is_active], q_gradient[member]) + np.outer(of_rows, x[member])
    return x, q_gradient, G_gradient


def moreau(solver, P, q, G, h, weights):
    """Moreau."""
    return training_step(lambda q, G: solver.solve(P.ravel(), G.ravel(), q, h).x, weights, q, G)


def layer(bench, rng):
    """Forward and backward through a batch of programs with one P and one G. Moreau's set-up is not timed."""
    torch = optional("torch")
    library = optional("moreau")
    n, m, members = bench.size((50, 60, 128), (5, 6, 4))
    root = rng.standard_normal((n, n))
    P = root @ root.T / n + 0.1 * np.eye(n)
    G = rng.standard_normal((m, n)) / np.sqrt(n)
    h = rng.random((members, m))
    q, weights = rng.standard_normal((2, members, n))
    check = checks.close_to(_exact_training_step(P, q, G, h, weights), rtols=[1e-3] * 3)

    def dense_pattern(rows):
        return torch.arange(0, n * rows + 1, n), torch.arange(n * rows) % n

    cones = library.Cones(num_nonneg_cones=m)
    settings = library.Settings(batch_size=members)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it announces its choice of method
        solver = optional("moreau.torch").Solver(n, m, *dense_pattern(n), *dense_pattern(m), cones, settings)
    P, q, G, h, weights = map(torch.tensor, (P, q, G, h, weights))
    ours = partial(training_step, lambda q, G: gx.solve_qp(P, q, G, h), weights, q, G)
    return Contest(ours, [moreau], (solver, P, q, G, h, weights), check)


WORK = {
    "QP, 100 steps of predictive control": controller,
    "QP, training a layer of 128 with n = 50": layer,
}
