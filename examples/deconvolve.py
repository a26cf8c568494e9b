"""Recover spikes from a blurred and noisy signal, without ever forming the matrix of the blur.

The spikes cannot be negative, so this is NNLS. The blur is a convolution, and its transpose is a correlation.
"""

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

import gave_xp as gx

n = 600
rng = np.random.default_rng(0)
spikes = rng.uniform(0.3, 1, n) * (rng.random(n) < 0.03)
pulse = np.exp(-np.arange(25) / 5) * np.sin(np.arange(1, 26) / 2)  # a ringing detector

blur = LinearOperator(
    (n + pulse.size - 1, n),
    matvec=lambda x: np.convolve(x, pulse),
    rmatvec=lambda r: np.correlate(r, pulse, mode="valid"),
    dtype=float,
)
signal = blur @ spikes + 0.01 * rng.standard_normal(blur.shape[0])

result = gx.nnls(blur, signal)

by_matrix = scipy.optimize.nnls(np.column_stack([blur @ column for column in np.eye(n)]), signal)[0]
print(f"largest difference from SciPy on the whole matrix: {abs(result.x - by_matrix).max():.1e}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
measured, recovered = figure.subplots(2, 1, sharex=True)
measured.plot(signal, linewidth=1)
measured.set(title="Measured")
recovered.vlines(np.arange(n), 0, result.x, label="nnls")
recovered.plot(np.flatnonzero(spikes), spikes[spikes > 0], "k.", label="true")
recovered.set(title="Recovered", xlabel="sample")
recovered.legend()
figure.savefig("example-deconvolve.png")
