"""Press an elastic block onto a rigid cylinder, and compare the pressure between them with Hertz's formula.

The displacements u balance the load, Ku = f, but for the nodes of the underside, which may not enter the cylinder. That
is an LCP in which under 1% of the unknowns have a bound, and w = Ku − f holds the contact forces.
"""

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import gave_xp as gx

young, poisson, radius = 1.0, 0.3, 10.0
loads = [2e-4, 8e-4, 1.8e-3]  # for each unit of the cylinder's length

# Linear triangles, which are finest near the first point of contact.
across, up = np.sinh(np.linspace(-3, 3, 161)) / np.sinh(3), np.sinh(np.linspace(0, 4, 61)) / np.sinh(4)
points = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
nodes = np.arange(len(points)).reshape(up.size, across.size)
corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=-1)
triangles = corners[..., [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)

# Plane strain. The unknowns are all horizontal displacements, and then all vertical ones.
frames = np.insert(points[triangles], 0, 1, axis=-1)
slopes, rows = np.linalg.inv(frames), np.repeat(np.arange(len(triangles)), 3)
d_dx, d_dy = (scipy.sparse.csr_array((slopes[:, axis].ravel(), (rows, triangles.ravel()))) for axis in (1, 2))
strain = scipy.sparse.block_array([[d_dx, None], [None, d_dy], [d_dy, d_dx]])
lame, shear = young * poisson / (1 + poisson) / (1 - 2 * poisson), young / (2 + 2 * poisson)
hooke = np.array([[lame + 2 * shear, lame, 0], [lame, lame + 2 * shear, 0], [0, 0, shear]])
K = strain.T @ scipy.sparse.kron(hooke, scipy.sparse.diags_array(np.linalg.det(frames) / 2)) @ strain

# The load is spread over the top. Equal bounds keep one node from sliding, and only the cylinder holds the block up.
widths = np.convolve(np.diff(across), [0.5, 0.5])
f, lower, upper = np.zeros((2, nodes.size)), np.full((2, nodes.size), -np.inf), np.full((2, nodes.size), np.inf)
f[1, nodes[-1]] = -widths / widths.sum()
lower[1, nodes[0]] = -(across**2) / (2 * radius)
lower[0, nodes[0, across.size // 2]] = upper[0, nodes[0, across.size // 2]] = 0

solver = gx.LCPSolver(K, lower=lower.ravel(), upper=upper.ravel())  # it factorises K once, for all the loads
results = [solver.solve(-load * f.ravel()) for load in loads]
pressures = np.array([result.w.reshape(2, -1)[1, nodes[0]] / widths for result in results])

half_widths = np.sqrt(4 * np.array(loads)[:, None] * radius * (1 - poisson**2) / (np.pi * young))
peaks = 2 * np.array(loads)[:, None] / (np.pi * half_widths)
hertz = peaks * np.sqrt(np.maximum(1 - (across / half_widths) ** 2, 0))
difference = abs(pressures.max(axis=1) / peaks[:, 0] - 1).max()
print(results[-1])
print(f"largest difference from Hertz's peak pressure: {difference:.1%}")

xx, yy, xy = hooke @ (strain @ results[-1].x).reshape(3, -1)
figure = Figure(figsize=(9, 3.6), layout="constrained")
body, profile = figure.subplots(1, 2, width_ratios=[1.25, 1])
moved = points + results[-1].x.reshape(2, -1).T
figure.colorbar(body.tripcolor(*moved.T, triangles, np.hypot((xx - yy) / 2, xy), cmap="Blues"))
body.fill_between(across, -0.1, lower[1, nodes[0]], color="0.6")
body.set(xlim=(-0.4, 0.4), ylim=(-0.1, 0.6), xlabel="x", ylabel="y", title="Largest shear stress, at the last load")
for load, pressure in zip(loads, pressures, strict=True):
    profile.plot(across, pressure, ".", label=f"load {load:g}")
profile.plot(across, hertz.T, "k", linewidth=0.8, label=["Hertz", None, None])
profile.set(xlim=(-0.2, 0.32), xlabel="x", ylabel="pressure", title="Contact pressure")
profile.legend(loc="upper right", fontsize="small")
figure.savefig("example-elastic-contact.png")
