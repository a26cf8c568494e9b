"""Stretch a membrane over a hemisphere, and compare it with the solution of the continuous problem.

The height u stays on or above the obstacle, and is harmonic wherever it does not touch: an LCP with a lower bound.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import gave_xp as gx

size = 101
M, q, lower = gx.gallery.obstacle(size)
result = gx.solve_lcp(M, q, lower=lower, rng=0)
height, obstacle = result.x.reshape(size, size), lower.reshape(size, size)

# The continuous solution leaves the hemisphere at the radius a where a multiple of log(r / 2) is tangent to it.
grid = np.linspace(-2, 2, size + 2)[1:-1]
radius = np.hypot(grid[:, None], grid)
a = brentq(lambda r: r**2 * (1 - np.log(r / 2)) - 1, 0.1, 0.9)
exact = np.where(radius <= a, obstacle, -(a**2) * np.log(np.maximum(radius, a) / 2) / np.sqrt(1 - a**2))
print(result)
print(f"largest difference from the continuous solution: {abs(height - exact).max():.1e}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
plan, section = figure.subplots(1, 2, width_ratios=[1, 1.2])
figure.colorbar(plan.contourf(grid, grid, height, levels=12, cmap="Blues"))
plan.contourf(grid, grid, height - obstacle, levels=[-1, 1e-6], colors="tab:orange")
angle = np.linspace(0, 2 * np.pi, 200)
plan.plot(a * np.cos(angle), a * np.sin(angle), "k--", linewidth=1)
plan.set(aspect="equal", xlabel="x", ylabel="y", title="Height, contact set and its exact edge")
middle = size // 2
section.fill_between(grid, -0.1, obstacle[middle], color="0.85", label="obstacle")
section.plot(grid, height[middle], label="solve_lcp")
section.plot(grid[::5], exact[middle, ::5], "k.", label="continuous solution")
section.set(xlabel="x", ylabel="height", ylim=(-0.1, 1.1), title="Section at y = 0")
section.legend(loc="lower center")
figure.savefig("example-obstacle.png")
