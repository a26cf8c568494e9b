"""Every solution of a tiny problem in rational arithmetic, by a way that shares nothing with the library's search.

In an orthant the solutions are {y ≥ 0: Cy = b}. Its vertices are the solutions on independent sets of columns, and it
is unbounded if Cy = 0 has such a solution with Σy = 1.
"""

import itertools
from fractions import Fraction

import numpy as np


def exact(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array, dtype=float))


def only_solution(C, b):
    """Of Cy = b, or None if there is none or the columns are dependent."""
    rows = [[*row, entry] for row, entry in zip(C.tolist(), b, strict=True)]
    n = C.shape[1]
    for j in range(n):
        i = next((i for i in range(j, len(rows)) if rows[i][j]), None)
        if i is None:
            return None
        rows[i], rows[j] = rows[j], rows[i]
        pivot = [Fraction(entry) / rows[j][j] for entry in rows[j]]
        rows = [[a - row[j] * p for a, p in zip(row, pivot, strict=True)] if row[j] else row for row in rows]
        rows[j] = pivot
    return None if any(row[-1] for row in rows[n:]) else [row[-1] for row in rows[:n]]


def positive_solutions(P, Q, b):
    """Each t with P max(t, 0) + Q min(t, 0) = b whose non-zero entries have independent columns."""
    for signs in itertools.product((-1, 0, 1), repeat=P.shape[1]):
        signs = np.array(signs)
        support = np.flatnonzero(signs)
        y = only_solution(np.where(signs > 0, P, -Q)[:, support], b)
        if y is not None and all(entry > 0 for entry in y):
            t = np.zeros(len(signs))
            t[support] = signs[support] * np.array(y, dtype=float)
            yield t


def vertices(P, Q, b):
    """The vertices of the solution set, and whether there is more to it."""
    found = list(positive_solutions(P, Q, b))
    ones = np.ones((1, P.shape[1]), dtype=object)
    rays = list(positive_solutions(np.vstack([P, ones]), np.vstack([Q, -ones]), [0] * len(b) + [1])) if found else []
    pairs = itertools.chain(itertools.combinations(found, 2), itertools.product(found, rays))
    return np.reshape(found, (len(found), P.shape[1])), any((u * v >= 0).all() for u, v in pairs)


def of_equation(A, B, b):
    return vertices(exact(A) - exact(B), exact(A) + exact(B), exact(b))


def of_lcp(M, q):
    t, has_continuum = vertices(exact(M), exact(np.eye(len(q))), -exact(q))
    return np.maximum(t, 0), has_continuum
