"""Sparse matrices like those of diffusions, and LCPs on them with planted solutions."""

import numpy as np
import scipy.sparse as sp


def canonical(matrix, index_type=np.int32):
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(index_type)
    matrix.indptr = matrix.indptr.astype(index_type)
    return matrix


def mesh(k, dimensions=2, wind=0.0):
    """Diffusion, with upwind convection along every axis."""
    bands = [-1 - max(wind, 0), 2 + abs(wind), -1 - max(-wind, 0)]
    line = sp.diags_array(bands, offsets=[-1, 0, 1], shape=(k, k), dtype=float)
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, line, format="csr")
    return canonical(matrix)


def nine_point(k):
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))
    return canonical(9 * sp.eye_array(k * k) - sp.kron(line, line))


def rough_medium(k):
    difference = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(k + 1, k))
    gradient = sp.vstack([sp.kron(sp.eye_array(k), difference), sp.kron(difference, sp.eye_array(k))])
    conductivity = np.random.default_rng(0).lognormal(size=gradient.shape[0])
    return canonical(gradient.T @ sp.diags_array(conductivity) @ gradient)


def markov(n, discount=0.99):
    rng = np.random.default_rng(0)
    where = np.repeat(np.arange(n), 6), rng.integers(0, n, 6 * n)
    moves = sp.csr_array((rng.dirichlet(np.ones(6), n).ravel(), where), shape=(n, n))
    return canonical(sp.eye_array(n) - discount * moves)


def planted_lcp(M, two_sided=False):
    """q, lower, upper and the solution. Runs of rows are at a bound, so that large regions are free."""
    n = M.shape[0]
    wave = np.sin(np.linspace(0, 9, n)) + 0.1 * np.cos(np.arange(n) / 7)
    lower = np.full(n, -0.9)
    lower[wave > 0] = -np.inf
    upper = None
    if two_sided:
        upper = np.full(n, 0.8)
        lower[n // 3] = upper[n // 3] = 0.25
    x = np.clip(wave, lower, upper)
    return 0.01 * (x - wave) - M @ x, lower, upper, x


def shuffled(M, *vectors):
    order = np.random.default_rng(0).permutation(M.shape[0])
    return canonical(M[order][:, order]), *(each if each is None else each[order] for each in vectors)


def violation(M, q, lower, upper, x):
    return abs(x - np.clip(x - (M @ x + q), lower, upper))


def with_boundary_rows(k):
    """A mesh in physical units, whose first line of nodes is held by identity rows."""
    is_held = np.arange(k * k) < k
    return canonical(sp.diags_array(k * k * 1.0 * ~is_held) @ mesh(k) + sp.diags_array(1.0 * is_held))


def with_scaled_rows(M):
    return canonical(sp.diags_array(np.random.default_rng(0).lognormal(size=M.shape[0])) @ M)


def truss(length, height, held="top"):
    """The stiffness of a braced lattice of bars, and the places of its underside's vertical displacements."""
    nodes = np.arange(length * height).reshape(length, height)
    ends = {
        (1, 0): (nodes[:-1], nodes[1:]), (0, 1): (nodes[:, :-1], nodes[:, 1:]),
        (1, 1): (nodes[:-1, :-1], nodes[1:, 1:]), (1, -1): (nodes[:-1, 1:], nodes[1:, :-1]),
    }  # fmt: skip
    unit = sp.eye_array(nodes.size, format="csr")
    stretch = sp.vstack([sp.kron(unit[b.ravel()] - unit[a.ravel()], [along]) for along, (a, b) in ends.items()])
    anchors = np.zeros((length, height, 2))
    anchors[{"top": np.s_[:, -1], "left": 0, "nowhere": np.s_[:0]}[held]] = 1
    return canonical(stretch.T @ stretch + sp.diags_array(anchors.ravel())), 2 * nodes[:, 0] + 1
