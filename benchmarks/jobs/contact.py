"""Elastic bodies that touch a rigid one."""

import itertools
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import gave_xp as gx

from .. import checks, lcp_peers, problems
from ..contest import Contest, default_call, path_of

POISSON_RATIO = 0.3
ROUNDING = 1e-12  # beside entries and displacements that are at most of order 1


def _element_stiffness(corners):
    """Of a multilinear unit square or cube with a Young's modulus of 1, by Gauss's two-point rule."""
    dimensions = corners.shape[1]
    shear = 1 / (2 + 2 * POISSON_RATIO)
    lame = 2 * shear * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
    points = 0.5 + (corners - 0.5) / np.sqrt(3)
    # A shape function is a product of one linear factor for each axis. These are indexed by point, corner and axis.
    factors = np.where(corners, points[:, None], 1 - points[:, None])
    gradients = (2 * corners - 1) * factors.prod(axis=-1, keepdims=True) / factors
    moments = np.einsum("pai,pbj->aibj", gradients, gradients) / len(points)
    laplace = np.einsum("akbk,ij->aibj", moments, np.eye(dimensions))
    stiffness = lame * moments + shear * (moments.transpose(0, 3, 2, 1) + laplace)
    return stiffness.reshape(corners.size, corners.size)


def elastic_block(side, dimensions):
    """The stiffness matrix of a block with `side` elements along each axis, and the coordinates of its nodes."""
    shape = (side + 1,) * dimensions
    nodes = np.indices(shape).reshape(dimensions, -1).T
    corners = np.array(list(itertools.product((0, 1), repeat=dimensions)))
    origins = nodes[(nodes < side).all(axis=1)]
    element_nodes = np.ravel_multi_index((origins[:, None] + corners).T, shape).T
    unknowns = (dimensions * element_nodes[..., None] + np.arange(dimensions)).reshape(len(origins), -1)
    unknowns = unknowns.astype(np.int32)
    values, rows, columns = np.broadcast_arrays(_element_stiffness(corners), unknowns[:, :, None], unknowns[:, None])
    K = scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))
    K.data[np.abs(K.data) < ROUNDING] = 0  # where neighbouring elements cancel
    K.eliminate_zeros()
    return K, nodes


def condensation(K, loads, lower):
    """Condensation on one sparse LU.

    The contact forces come from NNLS on the compliance of the unknowns that have penetrated so far. Its columns are
    computed as they are needed, and kept for the later loads.
    """
    lu = scipy.sparse.linalg.splu(K.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    candidates = np.empty(0, int)
    compliance = np.empty((lower.size, 0))
    path = []
    for q in loads:
        x = unconstrained = lu.solve(-q)
        while True:
            if candidates.size:
                root = scipy.linalg.cholesky(compliance[candidates])
                penetration = lower[candidates] - unconstrained[candidates]
                forces, _ = scipy.optimize.nnls(root, scipy.linalg.solve_triangular(root, penetration, trans="T"))
                x = unconstrained + compliance @ forces
            penetrates = x < lower - ROUNDING
            penetrates[candidates] = False
            if not penetrates.any():
                break
            added = np.flatnonzero(penetrates)
            unit_forces = np.zeros((added.size, lower.size))
            unit_forces[np.arange(added.size), added] = 1
            compliance = np.hstack([compliance, lu.solve(unit_forces.T)])
            candidates = np.append(candidates, added)
        path.append(x)
    return path


def _load_in_steps(K, loads, lower):
    solver = gx.LCPSolver(K, lower=lower)
    results = []
    for q in loads:
        results.append(solver.solve(q, x0=results[-1].x if results else None))
    return path_of(results)


def punch(bench, rng, side, dimensions, steps):
    """Signorini's problem: the top of a block is moved down in equal steps, and its base meets a parabolic punch."""
    side = bench.size(side, 4)
    K, nodes = elastic_block(side, dimensions)
    height = nodes[:, -1]
    imposed = np.zeros(nodes.shape)
    imposed[height == side, -1] = -0.02
    off_centre = nodes[height == 0, :-1] / side - 0.5
    lower = np.full(nodes.shape, -np.inf)
    lower[height == 0, -1] = -0.3 * np.sum(off_centre**2, axis=1)

    moves = np.repeat(height < side, dimensions)
    loads = np.outer(np.arange(1, steps + 1) / steps, (K @ imposed.ravel())[moves])
    problem = K[moves][:, moves], loads, lower.ravel()[moves]
    return Contest(partial(_load_in_steps, *problem), [condensation], problem, checks.lcp(*problem))


def rough_surface(bench, rng):
    """The pressure under a rough surface on an elastic half-space. The matrix is applied by FFT, and never formed."""
    spectrum, q = problems.rough_surface(rng, bench.size(256, 64))
    product = problems.convolution(np.fft, spectrum)
    M = problems.symmetric_operator(product, q.size)
    return Contest(default_call(bench, gx.solve_lcp, M, q), [lcp_peers.polonsky_keer], (product, q), checks.lcp(M, q))


WORK = {
    "Contact, elastic block of 150²": partial(punch, side=150, dimensions=2, steps=1),
    "Contact, 8 load steps on 100²": partial(punch, side=100, dimensions=2, steps=8),
    "Contact, 10 load steps on 14³": partial(punch, side=14, dimensions=3, steps=10),
    "Contact, rough surface of 256² by FFT": rough_surface,
}
