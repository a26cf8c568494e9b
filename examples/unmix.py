"""Unmix a hyperspectral image: find the share of each material in every pixel.

The shares are not negative and add up to 1. Some bands are far noisier than others, a broken detector loses a run of
bands along some lines, and a cloud hides some pixels altogether.
"""

import warnings

import numpy as np
import scipy.ndimage
import scipy.optimize
from matplotlib.figure import Figure

import gave_xp as gx

size, bands = 100, 120
rng = np.random.default_rng(0)
wavelength = np.linspace(0.4, 2.4, bands)  # in micrometres
water = 0.1 * np.exp(-3 * (wavelength - 0.4))
grass = 0.05 + 0.45 * np.exp(-(wavelength - 0.7)) / (1 + np.exp(-40 * (wavelength - 0.7)))
soil = 0.1 + 0.25 * np.tanh(wavelength - 0.4)
spectra = np.column_stack([water, grass, soil])

patches = np.exp(60 * scipy.ndimage.gaussian_filter(rng.standard_normal((size, size, 3)), (7, 7, 0)))
shares = patches / patches.sum(axis=-1, keepdims=True)
noise = 0.005 + 0.5 * sum(np.exp(-(((wavelength - centre) / 0.05) ** 2)) for centre in (1.4, 1.9))  # vapour absorbs
image = shares @ spectra.T + noise * rng.standard_normal((size, size, bands))
image[:, ::9, 20:70] = np.nan
rows, columns = np.indices((size, size))
is_cloud = np.hypot(rows - 25, (columns - 70) / 2) < 8
image[is_cloud] = np.nan

with warnings.catch_warnings():
    warnings.simplefilter("ignore", gx.ConvergenceWarning)  # for the pixels under the cloud
    result = gx.nnls(spectra, image, weights=1 / noise**2, total=1, nan_policy="omit")
    unweighted = gx.nnls(spectra, image, total=1, nan_policy="omit")


def by_scipy(pixel):
    """The total is one more row, of a great weight."""
    kept = ~np.isnan(pixel)
    matrix = np.vstack([np.full(3, 1e7), spectra[kept] / noise[kept, None]])
    return scipy.optimize.nnls(matrix, np.r_[1e7, pixel[kept] / noise[kept]])[0]


difference = abs(result.x[60] - [by_scipy(pixel) for pixel in image[60]]).max()
error, unweighted_error = (np.nanmean(abs(fit.x - shares)) for fit in (result, unweighted))
print(f"solved {result.success.sum()} pixels; the cloud hides {is_cloud.sum()}")
print(f"mean error of a share: {error:.4f}, and {unweighted_error:.4f} without the weights")
print(f"largest difference from SciPy on one line of the image: {difference:.1e}")

figure = Figure(figsize=(9, 3.5), layout="constrained")
panels = {"True shares": shares, "Without weights": unweighted.x, "With weights": result.x}
colours = np.array([[0.15, 0.4, 0.75], [0.25, 0.65, 0.25], [0.8, 0.6, 0.35]])
for axes, (title, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(np.nan_to_num(x @ colours, nan=1.0))
    axes.set(title=title, xticks=[], yticks=[])
figure.supxlabel("blue: water    green: grass    brown: soil    white: no data", fontsize="medium")
figure.savefig("example-unmix.png")
