"""Sketches that mix all rows. Each source gives a new dense (m, ℓ) matrix on the device whenever it is called.

A step with one costs a product with all of A and B, beside which a dense S is little. What counts is how it is drawn:
a Gaussian sketch takes mℓ random numbers, and the other two about m. No step depends on the scale of S.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._backends import Backend, is_sparse, to_numpy
from .._types import Array, ArrayLike, HostArray, Indices, Rng

Source: TypeAlias = Callable[[], Array]
MakeSource: TypeAlias = Callable[[Backend, Rng, int, int], Source]
SketchFunction: TypeAlias = Callable[[Rng, int, int], ArrayLike]


def gaussian(backend: Backend, rng: Rng, m: int, size: int) -> Source:
    """Independent standard normal entries, so E[SSᵀ] = ℓI."""
    normal = backend.normal(rng)
    return lambda: normal((m, size))


def count_sketch(backend: Backend, rng: Rng, m: int, size: int) -> Source:
    """Each row has one entry, ±√ℓ, in a random column, so E[SSᵀ] = ℓI."""
    columns = backend.put(np.arange(size))
    values = np.sqrt(size) * np.array([-1.0, 1.0])

    def draw() -> Array:
        column, sign = np.divmod(rng.integers(2 * size, size=(m, 1)), 2)
        return backend.cast(backend.put(column) == columns) * backend.put(values[sign])

    return draw


def hadamard(backend: Backend, rng: Rng, m: int, size: int) -> Source:
    """Distinct random columns of a Hadamard matrix, with random signs on the rows, so E[SSᵀ] = ℓI.

    Its order is m rounded up to a power of two. Keeping only m rows is the same as padding the residual with zeros.
    """
    bits = (m - 1).bit_length()
    # Row i + j is the product of rows i and j if they share no bit. So all rows follow from about 2√m of them.
    run = 2 ** (bits // 2)
    coarse_rows = np.arange(0, m, run)
    fine_rows = np.arange(run)

    def draw() -> Array:
        columns = rng.choice(2**bits, size, replace=False)
        coarse = backend.put(_hadamard_entries(coarse_rows, columns))
        fine = backend.put(_hadamard_entries(fine_rows, columns))
        signs = backend.put(np.where(rng.random((m, 1)) < 0.5, -1.0, 1.0))
        S = backend.xp.reshape(coarse[:, None, :] * fine, (-1, size))[:m, :]
        S *= signs
        return S

    return draw


def _hadamard_entries(rows: Indices, columns: Indices) -> HostArray:
    """Of Sylvester's matrix: −1 where the row's and the column's numbers share an odd count of bits."""
    return 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & columns) & 1)


def from_function(function: SketchFunction) -> MakeSource:
    """A caller's own sketches. They are checked on the host, and scaled so that no square can leave the range."""

    def make_source(backend: Backend, rng: Rng, m: int, size: int) -> Source:
        def draw() -> Array:
            S = _as_sketch(function(rng, m, size), m, size)
            largest = max(S.max(), -S.min())
            if not np.isfinite(largest):
                raise ValueError("the sketch function returned NaN or infinity; expected finite numbers")
            return backend.put(S / (largest or 1.0))

        return draw

    return make_source


def _as_sketch(value: ArrayLike, m: int, size: int) -> HostArray:
    expected = f"expected an array of real numbers with the shape (m, block_size) = ({m}, {size})"
    if is_sparse(value):
        value = value.toarray() if hasattr(value, "toarray") else value.to_dense()
    try:
        S = np.asarray(to_numpy(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"the sketch function returned no rectangular array; {expected}") from error
    if S.dtype.kind not in "biuf":
        came = repr(value) if S.ndim == 0 else f"an array of {S.dtype}"
        raise TypeError(f"the sketch function returned {came}; {expected}")
    if S.shape != (m, size):
        raise ValueError(f"the sketch function returned the shape {S.shape}; {expected}")
    return S.astype(float, copy=False)
