"""A solve as a layer of a network on torch's CPU, beside backpropagation through a fixed number of iterations."""

from functools import partial

import numpy as np

import gave_xp as gx

from .. import checks, problems
from ..contest import Contest, training_step
from ..harness import optional, to_host

RTOLS = (1e-3, 2e-2)  # of x and of its gradient, which is enough to train on
REFERENCE_STEPS = 4  # times the peer's, in float64
IMAGES = 16


def unrolled(iterate, steps, weights, parameters):
    """Unrolled iterations."""
    return training_step(partial(iterate, steps=steps), weights, parameters)


def _against_unrolling(layer, iterate, steps, weights, parameters):
    reference = unrolled(iterate, REFERENCE_STEPS * steps, weights, parameters.double())
    ours = partial(training_step, layer, weights, parameters)
    check = checks.close_to(to_host(reference.x), RTOLS)
    return Contest(ours, [unrolled], (iterate, steps, weights, parameters), check)


def relu(bench, rng):
    """The equilibrium of a monotone network on 128 inputs, and the gradient in its matrix."""
    torch = optional("torch")
    n = bench.size(256, 12)
    M = torch.tensor(problems.monotone(rng, n, margin=0.3, skew=0.5)).float()
    q, weights = torch.tensor(rng.standard_normal((2, bench.size(128, 4), n))).float()

    def peaceman_rachford(M, steps):
        twice_resolvent = 2 * torch.linalg.inv(M + torch.eye(n)).T
        u = M.new_zeros(q.shape)
        for _ in range(steps):
            reflected = u.abs()
            u = (reflected - q) @ twice_resolvent - reflected
        return u.relu()

    return _against_unrolling(lambda M: gx.solve_lcp(M, q), peaceman_rachford, 30, weights, M)


class DampedBlur:
    """A periodic Gaussian blur stacked on a multiple of the identity. `parameters` holds the width and the multiple."""

    def __init__(self, parameters, squared_frequencies):
        width, self.damping = parameters
        spectrum = (-2 * np.pi**2 * width**2 * squared_frequencies.to(parameters)).exp()
        self.blur = problems.convolution(optional("torch").fft, spectrum)
        pixels = len(spectrum) ** 2
        self.shape = 2 * pixels, pixels
        self.dtype = parameters.dtype

    def matvec(self, x):
        return optional("torch").cat([self.blur(x), self.damping * x], dim=-1)

    def rmatvec(self, y):
        blurred, damped = y.chunk(2, dim=-1)
        return self.blur(blurred) + self.damping * damped

    def matmat(self, columns):
        return self.matvec(columns.T).T

    def rmatmat(self, columns):
        return self.rmatvec(columns.T).T


def learned_blur(bench, rng):
    """Deblur a batch of images through an operator, and find the gradient in the operator's two parameters."""
    torch = optional("torch")
    side = bench.size(48, 8)
    squared_frequencies = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2
    operator = partial(DampedBlur, squared_frequencies=squared_frequencies)
    parameters = torch.tensor([1.5, 0.1])
    images = torch.tensor(np.stack([problems.phantom(rng, side) for _ in range(bench.size(IMAGES, 2))])).float()
    noise = torch.tensor(rng.standard_normal(images.shape)).float()
    c = torch.cat([operator(parameters).blur(images) + 0.01 * noise, torch.zeros_like(images)], dim=-1)
    # The eigenvalues of LᵀL lie between 0.01 and 1.01, which gives Nesterov's best step and momentum.
    step = 1 / 1.01
    momentum = 0.82

    def nesterov(parameters, steps):
        L = operator(parameters)
        x = ahead = parameters.new_zeros(images.shape)
        for _ in range(steps):
            before = x
            x = (ahead - step * L.rmatvec(L.matvec(ahead) - c)).relu()
            ahead = x + momentum * (x - before)
        return x

    return _against_unrolling(lambda parameters: gx.nnls(operator(parameters), c), nesterov, 100, images, parameters)


WORK = {
    "Training, ReLU layer of 256 on 128 inputs": relu,
    "Training, a blur on 16 images of 48²": learned_blur,
}
