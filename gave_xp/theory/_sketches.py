"""The terms of the paper's theorem that depend on how the sketches S are drawn."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backends import choose
from .._types import HostArray
from ..methods._mixing import SketchFunction, Source
from ..methods._sketches import sketch_for
from ._spectrum import spectrum

# The fewest sketches that an estimate rests on: a mean of this many is good to about 1/16 of their spread.
_SAMPLES = 256
# Where H has no known form, so many columns are drawn for each unknown. That leaves σ_min at most about 1/8 too low.
_COLUMNS_PER_UNKNOWN = 64


class SketchTerms(NamedTuple):
    """H^½A and H^½B for H = E[S Sᵀ / ‖AᵀS‖₂²], and the least σ_min(AᵀS) / ‖AᵀS‖₂, which is √Λ_min."""

    weighted_A: HostArray
    weighted_B: HostArray
    root_lambda: float


def _partition(A: HostArray, B: HostArray, size: int, rng: np.random.Generator) -> SketchTerms:
    """Exact: a block's probability cancels its norm, which leaves H = I / Σ‖A_i‖₂² on the blocks that are drawn."""
    blocks = np.split(rng.permutation(len(A)), range(size, len(A), size))
    norms, root_lambda = _measure(A[block] for block in blocks)
    drawn = np.concatenate([block for block, norm in zip(blocks, norms, strict=True) if norm > 0])
    total = np.hypot.reduce(norms)
    return SketchTerms(A[drawn] / total, B[drawn] / total, root_lambda)


def _uniform(A: HostArray, B: HostArray, size: int, rng: np.random.Generator) -> SketchTerms:
    """Estimated: H is diagonal, and H_ii is ℓ/m times the mean of 1 / ‖AᵀS‖₂² over the sketches that hold row i."""
    m = len(A)
    per_pass = math.ceil(m / size)
    # Cutting permutations, wrapped round to fill the last block, leaves no row unseen as independent draws would.
    passes = [np.resize(rng.permutation(m), (per_pass, size)) for _ in range(math.ceil(_SAMPLES / per_pass))]
    blocks = np.concatenate(passes)
    norms, root_lambda = _measure(A[block] for block in blocks)
    inverse_norms = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    root_sums = np.zeros(m)
    np.hypot.at(root_sums, blocks, inverse_norms[:, None])  # no squares, which overflow in extreme units
    times_drawn = np.bincount(blocks.ravel())
    root_h = root_sums * np.sqrt(size / m / times_drawn)
    return SketchTerms(root_h[:, None] * A, root_h[:, None] * B, root_lambda)


def _gaussian(A: HostArray, B: HostArray, size: int, rng: np.random.Generator) -> SketchTerms:
    """Estimated: S looks the same in every basis, so H is diagonal in that of A's left singular vectors U."""
    U, sigma, _ = np.linalg.svd(A, full_matrices=False)
    # The terms do not depend on the units, and in these the squares below cannot overflow.
    unit = sigma[0]
    A = A / unit
    B = B / unit
    sigma = sigma / unit

    h_inside = np.zeros_like(sigma)  # the eigenvalues of H along the columns of U
    h_outside = 0.0  # its one eigenvalue on their complement
    root_lambda = 1.0
    for _ in range(_SAMPLES):
        sketch = rng.standard_normal((len(sigma), size))  # UᵀS
        least, norm = spectrum(sigma[:, None] * sketch)
        h_inside += np.sum(sketch**2, axis=1) / norm**2 / _SAMPLES
        h_outside += size / norm**2 / _SAMPLES
        root_lambda = min(root_lambda, least / norm)

    root_outside = math.sqrt(h_outside)
    root_excess = np.sqrt(h_inside) - root_outside

    def weighted(matrix: HostArray) -> HostArray:
        return root_outside * matrix + (U * root_excess) @ (U.T @ matrix)

    return SketchTerms(weighted(A), weighted(B), root_lambda)


def _sampled(A: HostArray, B: HostArray, size: int, source: Source) -> SketchTerms:
    """Estimated: the matrices SᵀA / ‖AᵀS‖₂ of a sample, one under the other, have the singular values of H^½A."""
    n = A.shape[1]
    count = max(_SAMPLES, math.ceil(_COLUMNS_PER_UNKNOWN * n / size))
    of_A: list[Any] = [np.zeros((1, n))]
    of_B: list[Any] = [np.zeros((1, n))]
    root_lambda = 1.0
    for _ in range(count):
        S = source()
        S = S[:, S.any(axis=0)]  # a column of zeros, as a count sketch may have, is no part of the step
        sketched = S.T @ A
        if not sketched.any():
            continue
        least, norm = spectrum(sketched.T)
        root_lambda = min(root_lambda, least / norm)
        of_A.append(sketched / norm)
        of_B.append(S.T @ B / norm)
        if len(of_A) * size > 4 * n:  # a triangular factor has the same singular values, and bounds the memory
            of_A = [np.linalg.qr(np.vstack(of_A), mode="r")]
            of_B = [np.linalg.qr(np.vstack(of_B), mode="r")]
    return SketchTerms(np.vstack(of_A) / math.sqrt(count), np.vstack(of_B) / math.sqrt(count), root_lambda)


def _measure(blocks: Iterable[HostArray]) -> tuple[HostArray, float]:
    """Return the blocks' norms and √Λ_min. A zero block moves nothing, so Λ_min leaves it out."""
    least, norms = np.transpose([spectrum(block.T) for block in blocks])
    is_nonzero = norms > 0
    return norms, float(np.min(least[is_nonzero] / norms[is_nonzero]))


def sketch_terms(
    sketch: str | SketchFunction, A: HostArray, B: HostArray, size: int, rng: np.random.Generator
) -> SketchTerms:
    """For a non-zero A, and a block size ℓ ≤ m."""
    if isinstance(sketch, str) and sketch in _BY_STRUCTURE:
        return _BY_STRUCTURE[sketch](A, B, size, rng)
    make_source = sketch_for(sketch).make_source
    assert make_source is not None
    return _sampled(A, B, size, make_source(choose({}, "numpy", None, "float64"), rng, len(A), size))


# The sketches for which the form of H is known, which makes a sample go further.
_BY_STRUCTURE = {"partition": _partition, "uniform": _uniform, "gaussian": _gaussian}
