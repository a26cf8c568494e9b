"""Take one implicit step of groundwater flow toward a well, in which parts of the aquifer run dry.

With x the height of the water table above the bedrock, a cell holds max(x, 0) of water, and the step has the form that
Brugnano and Casulli studied: max(x, 0) + T x = b. As max(x, 0) = (x + |x|) / 2, that is (T + I/2) x + |x| / 2 = b.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
from matplotlib.figure import Figure

import gave_xp as gx

cells, porosity, conductivity, days, pumped = 120, 0.3, 20.0, 200.0, 800.0  # in metres and days; pumped is in m³/m
position, dx = np.linspace(-495, 495, cells, retstep=True)
bedrock = -10 * (1 - (position / 500) ** 2) + 6.5 * np.exp(-(((position - 180) / 60) ** 2))
depth = -bedrock  # the water table starts level, at 0
well = np.argmin(abs(position + 120))

# Darcy's law between neighbours, through the depth of water at the start of the step.
difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells))
faces = scipy.sparse.diags_array((depth[1:] + depth[:-1]) / 2)
T = days * conductivity / (porosity * dx**2) * (difference.T @ faces @ difference)
b = depth - T @ bedrock
b[well] -= pumped / (porosity * dx)

result = gx.solve(T + scipy.sparse.eye_array(cells) / 2, -0.5, b, rtol=1e-12, rng=0)
new_depth = np.maximum(result.x, 0)


def energy(x):
    """Return the convex function whose gradient is the step's residual, and that gradient."""
    wet = np.maximum(x, 0)
    return (wet @ wet + x @ (T @ x)) / 2 - b @ x, wet + T @ x - b


minimum = scipy.optimize.minimize(energy, depth, jac=True, method="BFGS", tol=1e-9).x
lost = porosity * dx * (depth - new_depth).sum()
print(f"{np.count_nonzero(new_depth == 0)} of {cells} cells ran dry; {lost:.6f} m³/m lost for {pumped:.0f} pumped")
print(f"largest difference from the minimum of the energy: {abs(result.x - minimum).max():.1e} m")

figure = Figure(figsize=(9, 3.8), layout="constrained")
axes = figure.subplots()
axes.fill_between(position, -11, bedrock, color="0.8", label="bedrock")
axes.plot(position, bedrock + depth, "--", color="tab:blue", label="water table before")
axes.fill_between(position, bedrock, bedrock + new_depth, color="lightskyblue", label="water after, by solve")
axes.plot(position[minimum > 0][::3], (bedrock + minimum)[minimum > 0][::3], "k.", label="minimum of the energy")
axes.vlines(position[well], bedrock[well], 1, color="tab:orange", label="well")
axes.set(xlim=(-495, 495), ylim=(-11, 1), xlabel="position (m)", ylabel="height (m)", title=f"After {days:.0f} days")
figure.legend(loc="outside right center")
figure.savefig("example-free-surface.png")
