"""Problems that `gave_xp.gallery` does not have: those that sections share, and the files of ``--data``."""

import functools

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

from .harness import Skip

LOG_PRICE_RANGE = 1.5  # the options' grids reach this far to each side of the strike, which is 1
COMPONENTS_PER_PIXEL = 4  # on average


def tall_gaussian(m, n, seed, out=None):
    """Normal A, and B at 0.15 of its scale: well conditioned for m ≥ 4n, and built with no factorisation."""
    rng = np.random.default_rng(seed)
    A, B = out or (np.empty((m, n)), np.empty((m, n)))
    rng.standard_normal(out=A)
    rng.standard_normal(out=B)
    B *= 0.15
    x = np.random.default_rng(n).standard_normal(n)  # whatever the seed, so that shards of one problem agree
    return A, B, A @ x - B @ np.abs(x)


def laplacian(side, dimensions=2, drift=0.0):
    """Second differences on a grid, with the stencil (−1 − drift, 2, −1 + drift) along each axis, as a CSR array."""
    line = scipy.sparse.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kronsum, [line] * dimensions))


def convection(side):
    """Convection, diffusion and decay on a square grid: the usual sparse matrix in papers on Ax − B|x| = b."""
    return scipy.sparse.csr_array(laplacian(side, drift=0.5) + 4 * scipy.sparse.eye_array(side**2))


def membrane(side, dimensions=2):
    """M and q for a loaded membrane over a range of hills, in the unit square or cube. x is its height above them."""
    M = laplacian(side, dimensions)
    h = 1 / (side + 1)
    coordinates = np.meshgrid(*[h * np.arange(1, side + 1)] * dimensions)
    waves = [np.sin((axis + 2) * np.pi * coordinate) for axis, coordinate in enumerate(coordinates)]
    hills = 0.25 * np.prod(waves, axis=0).ravel() - 0.04
    return M, M @ hills + h**2


def basket_put(side):
    """The payoff of a put on the mean of two prices, on a square grid of their logarithms."""
    price = np.exp(np.linspace(-LOG_PRICE_RANGE, LOG_PRICE_RANGE, side))
    return np.maximum(1 - (price[:, None] + price) / 2, 0).ravel()


def positive_definite(rng, n, batch=()):
    """Wishart matrices, with condition numbers of about 30, and normal q."""
    G = rng.standard_normal((*batch, n, 2 * n))
    q = rng.standard_normal((*batch, n))
    return G @ G.mT / n, q


def monotone(rng, n, margin, skew):
    """I − W for the weights W of a monotone equilibrium network. Its symmetric part is at least margin · I."""
    C, S = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return margin * np.eye(n) + C.T @ C + skew * (S - S.T)


def rough_surface(rng, side):
    """The spectrum of an elastic half-space's compliance, and the gap q to a self-affine surface pressed into it."""
    wavenumber = 1 + side * np.hypot(*np.meshgrid(np.fft.rfftfreq(side), np.fft.fftfreq(side)))
    roughness = np.where(wavenumber < side / 8, wavenumber**-1.8, 0)
    heights = convolution(np.fft, roughness)(rng.standard_normal(side**2))
    return 1 / wavenumber, 0.3 - heights / heights.std()


def convolution(fft, spectrum):
    """The periodic convolution of flattened square images, by NumPy's or torch's module `fft`."""
    side = len(spectrum)

    def convolve(x):
        images = x.reshape(*x.shape[:-1], side, side)
        return fft.irfft2(spectrum * fft.rfft2(images)).reshape(x.shape)

    return convolve


def symmetric_operator(product, n):
    """A function of NumPy vectors as SciPy's operator, which may also hand it a column."""

    def matvec(x):
        return product(x.ravel())

    return scipy.sparse.linalg.LinearOperator((n, n), matvec, matvec, dtype=float)


def line_blur(side):
    """A Gaussian blur of nine taps along one axis. Its Kronecker square blurs an image."""
    offsets = np.arange(-4, 5)
    taps = np.exp(-0.5 * (offsets / 1.5) ** 2)
    return scipy.sparse.diags_array(list(taps / taps.sum()), offsets=offsets, shape=(side, side), format="csr")


def phantom(rng, side):
    """A flattened image of twelve overlapping ellipses on black."""
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    centres = rng.uniform(-0.5, 0.5, (12, 2))
    shapes = rng.uniform(0.04, 0.3, (12, 3))
    image = np.zeros((side, side))
    for (left, top), (width, height, shade) in zip(centres, shapes, strict=True):
        image[np.hypot((columns - left) / width, (rows - top) / height) < 1] += 1.5 * shade
    return image.ravel()


def spectra(materials, spread):
    """Overlapping spectra in 200 bands, one to a column."""
    bands = np.linspace(0, 1, 200)
    peaks = np.linspace(0, 1, materials)
    return 0.2 + np.exp(-((bands[:, None] - peaks) ** 2) / spread)


def decays():
    """32 echoes for each of 60 decay times: a wide and nearly singular matrix."""
    echo_times = 10.0 * np.arange(1, 33)
    return np.exp(-echo_times[:, None] / np.geomspace(10, 2000, 60))


def pixels(rng, L, count):
    """A right-hand side for each pixel: a few of L's columns, and noise."""
    m, n = L.shape
    amounts = rng.random((count, n))
    is_present = rng.random((count, n)) < COMPONENTS_PER_PIXEL / n
    return (amounts * is_present) @ L.T + 0.01 * rng.standard_normal((count, m))


def stored(bench, folder):
    """Return the name and the arrays of each MAT or NPZ file in a folder of ``--data``."""
    if bench.data is None:
        raise Skip(f"needs `--data DIR`, where DIR holds `{folder}/`")
    paths = sorted(path for path in (bench.data / folder).glob("*") if path.suffix in (".mat", ".npz"))
    if not paths:
        raise Skip(f"`--data` has no problems in `{folder}/`")
    return [(path.stem, _load(path)) for path in paths]


def _load(path):
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return dict(arrays)
    arrays = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    return {name: value if name.isupper() else value.ravel() for name, value in arrays.items()}
