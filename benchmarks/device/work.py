"""The kinds of work in the device contest. Each is built on the host, where its answers are checked in float64."""

import types
from functools import partial

import numpy as np
import scipy.sparse
import torch

import gave_xp as gx

from .. import checks, nnls_peers, problems
from ..contest import Contest, march, training_step
from . import loops

SINGLE_RTOL = 2e-5  # the solvers aim at 1e-5, by residuals that they may compute in float32
LAPLACIAN_NORM = 8  # on a square grid


def _rounded(bench, *arrays, dtype=np.float32):
    """The arrays in `dtype` on the device, and the same values in float64 on the host."""
    arrays = [array.astype(dtype) for array in arrays]
    return tuple(map(bench.put, arrays)), [array.astype(float) for array in arrays]


def _symmetric_operator(product, like):
    return types.SimpleNamespace(shape=(len(like), len(like)), dtype=like.dtype, matvec=product, rmatvec=product)


def dense_equation(bench, rng):
    """The paper's problem."""
    m, n = bench.size((4000, 2000), (60, 30))
    problem, exact = _rounded(bench, *gx.gallery.paper(m, n, 4, 2, rng=rng)[:3])
    peers = [loops.paper_loop, loops.picard]
    return Contest(partial(gx.solve, *problem), peers, problem, checks.gave(*exact, SINGLE_RTOL))


def equation_batch(bench, rng):
    """Small equations, each with its own dominant A."""
    members, n = bench.size((4000, 32), (6, 8))
    A, B = rng.standard_normal((2, members, n, n)) / np.sqrt(n)
    problem, exact = _rounded(bench, A + 4 * np.eye(n), B / 2, rng.standard_normal((members, n)))
    return Contest(partial(gx.solve, *problem), [loops.newton], problem, checks.gave(*exact, SINGLE_RTOL))


def mesh_equation(bench, rng):
    """Ax − |x| = b on a square grid."""
    side = bench.size(500, 12)
    (A, b), (exact_A, exact_b) = _rounded(bench, problems.convection(side), rng.standard_normal(side**2))
    check = checks.gave(exact_A, 1, exact_b, SINGLE_RTOL)
    return Contest(partial(gx.solve, A, 1, b), [loops.jacobi], (A, b, exact_A[0, 0]), check)


def lcp_batch(bench, rng, members, n):
    """Positive definite problems, each with its own matrix."""
    members, n = bench.size((members, n), (6, n // 4))
    problem, exact = _rounded(bench, *problems.positive_definite(rng, n, (members,)))
    check = checks.lcp(*exact, rtol=SINGLE_RTOL)
    return Contest(partial(gx.solve_lcp, *problem), [loops.block_pivoting], problem, check)


def relu_training(bench, rng):
    """The equilibrium of a monotone network on a batch of inputs, and the gradient in its matrix."""
    inputs, n = bench.size((128, 300), (4, 12))
    arrays = problems.monotone(rng, n, margin=0.1, skew=1.0), *rng.standard_normal((2, inputs, n))
    (M, q, weights), (exact_M, exact_q, exact_weights) = _rounded(bench, *arrays)
    is_solved = checks.lcp(exact_M, exact_q, rtol=SINGLE_RTOL)

    def check(answer):
        x, gradient = answer
        adjoint = np.zeros(x.shape)
        for member, is_free in enumerate(x > 0):
            adjoint[member, is_free] = np.linalg.solve(exact_M[is_free][:, is_free].T, exact_weights[member, is_free])
        return is_solved(x) & checks.close_to([-adjoint.T @ x], [2e-2])([gradient])

    ours = partial(training_step, lambda M: gx.solve_lcp(M, q), weights, M)
    return Contest(ours, [loops.peaceman_rachford], (M, q, weights), check)


def program_batch(bench, rng):
    """Programs with twice as many inequalities as unknowns, to six digits. gave_xp gets their optimality systems."""
    members, n = bench.size((256, 30), (4, 4))
    m = 2 * n
    rtol = 1e-6
    root = rng.standard_normal((members, n, n))
    G = rng.standard_normal((members, m, n))
    P = root @ root.mT / n + 0.01 * np.eye(n)
    p = 3 * rng.standard_normal((members, n))
    h = rng.random((members, m))

    M = np.block([[P, G.mT], [-G, np.zeros((members, m, m))]])
    q = np.hstack([p, h])
    lower = np.repeat([-np.inf, 0], [n, m])
    ours = partial(gx.solve_lcp, bench.put(M), bench.put(q), lower=bench.put(lower), rtol=rtol)
    return Contest(ours, [loops.mehrotra], (*map(bench.put, (P, p, G, h)), rtol), checks.lcp(M, q, lower, rtol=rtol))


def obstacle(bench, rng):
    """A membrane over hills."""
    exact = problems.membrane(bench.size(256, 12))
    M, q = map(bench.put, exact)
    return Contest(partial(gx.solve_lcp, M, q), [loops.sparse_fista], (M, q, LAPLACIAN_NORM), checks.lcp(*exact))


def time_steps(bench, rng):
    """The first ten of forty implicit steps for an American put on two assets."""
    side, steps = bench.size((200, 10), (12, 2))
    diffusion = 0.005 * side**2 / 40
    exact = scipy.sparse.eye_array(side**2) + diffusion * problems.laplacian(side), problems.basket_put(side)
    M, payoff = map(bench.put, exact)
    problem = M, payoff, steps, 1 + diffusion * LAPLACIAN_NORM
    return Contest(partial(march, M, payoff, steps), [loops.fista_in_time], problem, checks.time_steps(*exact))


def rough_surface(bench, rng):
    """Contact with an elastic half-space, through an operator."""
    spectrum, exact_q = problems.rough_surface(rng, bench.size(256, 64))
    check = checks.lcp(problems.symmetric_operator(problems.convolution(np.fft, spectrum), exact_q.size), exact_q)
    product = problems.convolution(torch.fft, bench.put(spectrum))
    q = bench.put(exact_q)
    ours = partial(gx.solve_lcp, _symmetric_operator(product, q), q)
    return Contest(ours, [loops.polonsky_keer, loops.operator_fista], (product, q), check)


def _image(bench, rng, L, peer, dtype):
    problem, exact = _rounded(bench, L, problems.pixels(rng, L, bench.size(5000, 10)), dtype=dtype)
    check = checks.fits_as_well(*exact, nnls_peers.reduced_loop(*exact), rtol=1e-5)
    return Contest(partial(gx.nnls, *problem), [peer], problem, check)


def unmixing(bench, rng):
    return _image(bench, rng, problems.spectra(materials=12, spread=0.005), loops.gram_pivoting, np.float32)


def factorisation(bench, rng):
    return _image(bench, rng, rng.random((500, 40)) ** 4, loops.gram_pivoting, np.float32)


def relaxometry(bench, rng):
    return _image(bench, rng, problems.decays(), loops.lawson_hanson, np.float64)


def stars(bench, rng, side, is_stored):
    """Deblur a sky in which 3% of the pixels shine, until the projected gradient has fallen by four digits."""
    side = bench.size(side, 16)
    line = problems.line_blur(side)
    exact_L = scipy.sparse.kron(line, line, "csr")
    sky = rng.random(side**2) * (rng.random(side**2) < 0.03)
    (factor, c), (_, exact_c) = _rounded(bench, line.toarray(), exact_L @ sky + 1e-3 * rng.standard_normal(side**2))
    allowed = 1e-4 * np.abs(exact_L @ exact_c).max()

    def separable(x):
        return (factor @ x.reshape(side, side) @ factor).ravel()

    def check(x):
        gradient = exact_L @ (exact_L @ x - exact_c)
        return x.min() >= 0 and checks.projected_gradient(x, gradient, 0, np.inf).max() <= 3 * allowed

    L = bench.put(exact_L.astype(np.float32)) if is_stored else _symmetric_operator(separable, c)
    column_length = (line @ line).diagonal().max()  # `atol` is for columns of unit length
    ours = partial(gx.nnls, L, c, atol=allowed / column_length)
    return Contest(ours, [loops.deblurring_fista], (L.matmul if is_stored else separable, c, allowed), check)


WORK = {
    "Equation, 4000×2000, float32": dense_equation,
    "Equation, batch of 4000 with n = 32, float32": equation_batch,
    "Equation, mesh of 500², float32": mesh_equation,
    "LCP, batch of 4000 with n = 24, float32": partial(lcp_batch, members=4000, n=24),
    "LCP, batch of 256 with n = 100, float32": partial(lcp_batch, members=256, n=100),
    "LCP, training a ReLU layer of 300, float32": relu_training,
    "LCP, 256 quadratic programs with n = 30": program_batch,
    "LCP, obstacle on 256²": obstacle,
    "LCP, 10 time steps on 200²": time_steps,
    "LCP, rough surface of 256² by FFT": rough_surface,
    "NNLS, unmixing 5000 pixels, 200×12, float32": unmixing,
    "NNLS, factorising 5000 rows, 500×40, float32": factorisation,
    "NNLS, relaxometry of 5000 pixels, 32×60": relaxometry,
    "NNLS, deblurring 256² by an operator, float32": partial(stars, side=256, is_stored=False),
    "NNLS, deblurring 96² by a sparse matrix, float32": partial(stars, side=96, is_stored=True),
}
