"""Learn the tension of a string from its shapes, by gradient descent through a batch of LCPs in PyTorch.

A loaded string sags until it lies on the floor. Its height z above the floor solves the LCP with M = tension · K and
q = load − tension · ends, so the misfit to measured shapes can be differentiated with respect to the tension.
"""

import numpy as np
import scipy.optimize
import torch
from matplotlib.figure import Figure

import gave_xp as gx

points, strings, true_tension = 30, 16, 2.0
position = np.linspace(0, 1, points + 2)[1:-1]
K = (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1)) * (points + 1) ** 2
ends = K @ np.ones(points)  # the pull of the two supports, at height 1
rng = np.random.default_rng(0)
centres, weights = rng.uniform(0.2, 0.8, (strings, 1)), rng.uniform(10, 80, (strings, 1))
loads = weights * np.exp(-(((position - centres) / 0.25) ** 2))

# The measurements come from another solver: with K = L Lᵀ, each shape is a non-negative least-squares solution.
L = np.linalg.cholesky(K)
measured = np.array([scipy.optimize.nnls(L.T, np.linalg.solve(L, ends - load / true_tension))[0] for load in loads])
K, ends, loads, measured = (torch.from_numpy(array) for array in (K, ends, loads, measured))


def shapes(tension):
    """Solve for all the strings at once: one matrix, and a batch of right-hand sides."""
    return gx.solve_lcp(tension * K, loads - tension * ends, rng=0).x


log_tension = torch.tensor(np.log(6.0), requires_grad=True)
tensions = [log_tension.exp().item()]
for _ in range(20):
    misfit = (shapes(log_tension.exp()) - measured).square().mean()
    (gradient,) = torch.autograd.grad(misfit, log_tension)
    with torch.no_grad():
        log_tension -= 4 * gradient
    tensions.append(log_tension.exp().item())
print(f"tension: {tensions[0]:.4f} at first, {tensions[-1]:.4f} learned, {true_tension:.4f} true")

figure = Figure(figsize=(9, 3.8), layout="constrained")
progress, fit = figure.subplots(1, 2)
progress.plot(tensions, "o-", label="learned")
progress.axhline(true_tension, color="k", linestyle="--", label="true")
progress.set(xlabel="gradient step", xticks=range(0, 21, 5), ylabel="tension", title="Gradient descent")
progress.legend()
fit.axhspan(-0.1, 0, color="0.85")
learned = fit.plot(position, shapes(tensions[-1])[:4].T.numpy(), color="tab:blue")
dots = fit.plot(position, measured[:4].T.numpy(), "k.")
fit.set(xlabel="position", ylabel="height", ylim=(-0.1, 1.1), title="Four of the strings")
fit.legend([learned[0], dots[0]], ["learned tension", "measured"], loc="upper center")
figure.savefig("example-learn-tension.png")
