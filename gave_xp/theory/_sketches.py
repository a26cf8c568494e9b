"""The terms of the paper's theorem that depend on how the sketches S are drawn."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ._spectrum import spectrum

_SAMPLES = 256  # the fewest sketches that an estimate rests on


class SketchTerms(NamedTuple):
    """H^½A and H^½B for H = E[S Sᵀ / ‖AᵀS‖₂²], and the least σ_min(AᵀS) / ‖AᵀS‖₂, which is √Λ_min."""

    weighted_A: np.ndarray
    weighted_B: np.ndarray
    root_lambda: float


def _partition(A: np.ndarray, B: np.ndarray, size: int, rng: np.random.Generator) -> SketchTerms:
    """Exact: a block's probability cancels its norm, which leaves H = I / Σ‖A_i‖₂² on the blocks that are drawn."""
    blocks = np.split(rng.permutation(len(A)), range(size, len(A), size))
    norms, root_lambda = _measure(A[block] for block in blocks)
    drawn = np.concatenate([block for block, norm in zip(blocks, norms, strict=True) if norm > 0])
    total = np.hypot.reduce(norms)
    return SketchTerms(A[drawn] / total, B[drawn] / total, root_lambda)


def _uniform(A: np.ndarray, B: np.ndarray, size: int, rng: np.random.Generator) -> SketchTerms:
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
    root_h = (root_sums * np.sqrt(size / m / np.bincount(blocks.ravel())))[:, None]
    return SketchTerms(root_h * A, root_h * B, root_lambda)


def _gaussian(A: np.ndarray, B: np.ndarray, size: int, rng: np.random.Generator) -> SketchTerms:
    """Estimated: S looks the same in every basis, so H is diagonal in that of A's left singular vectors U."""
    U, sigma, _ = np.linalg.svd(A, full_matrices=False)
    A, B, sigma = A / sigma[0], B / sigma[0], sigma / sigma[0]
    h_inside, h_outside, root_lambda = np.zeros_like(sigma), 0.0, 1.0
    for _ in range(_SAMPLES):
        sketch = rng.standard_normal((len(sigma), size))  # UᵀS
        least, norm = spectrum(sigma[:, None] * sketch)
        h_inside += np.sum(sketch**2, axis=1) / norm**2 / _SAMPLES
        h_outside += size / norm**2 / _SAMPLES
        root_lambda = min(root_lambda, least / norm)

    def weighted(matrix: np.ndarray) -> np.ndarray:
        return math.sqrt(h_outside) * matrix + (U * (np.sqrt(h_inside) - math.sqrt(h_outside))) @ (U.T @ matrix)

    return SketchTerms(weighted(A), weighted(B), root_lambda)


def _measure(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the blocks' norms and √Λ_min. A zero block moves nothing, so Λ_min leaves it out."""
    least, norms = np.transpose([spectrum(block.T) for block in blocks])
    return norms, float(np.min(least[norms > 0] / norms[norms > 0]))


# Each takes a non-zero A, B, the block size ℓ ≤ m and the generator.
SKETCH_TERMS: dict[str, Callable[[np.ndarray, np.ndarray, int, np.random.Generator], SketchTerms]] = {
    "partition": _partition,
    "uniform": _uniform,
    "gaussian": _gaussian,
}
