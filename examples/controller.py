"""Steer a crane by model predictive control: one quadratic program, solved with new vectors at every step.

The unknowns are the trolley's accelerations over the next four seconds. The states follow from them and from the
present state, so that enters only q and the limits on the swing.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
from matplotlib.figure import Figure

import gave_xp as gx

dt, horizon, steps, rope, target, most_swing = 0.1, 40, 100, 2.0, 5.0, 0.1  # in seconds, metres and radians

# The state is the trolley's position and speed, and the rope's angle and its rate. The last column is the input.
rates = np.zeros((5, 5))
rates[[0, 1, 2, 3, 3], [1, 4, 3, 2, 4]] = 1, 1, 1, -9.81 / rope, -1 / rope
A, B = np.split(scipy.linalg.expm(dt * rates)[:4], [4], axis=1)

# The states over the horizon are drift @ state + response @ inputs.
powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
drift = np.vstack(powers[1:])
response = np.block([[powers[i - j] @ B * (j <= i) for j in range(horizon)] for i in range(horizon)])
weighted = response.T * np.tile([1.0, 0.3, 10.0, 1.0], horizon)
P, G = weighted @ response + 0.1 * np.eye(horizon), response[2::4]
goal = np.tile([target, 0, 0, 0], horizon)


def by_slsqp(q, h_lower, h):
    limits = {"constraints": scipy.optimize.LinearConstraint(G, h_lower, h), "bounds": [(-1, 1)] * horizon}
    scale = np.linalg.norm(P, 2)

    def cost(u):
        return (u @ P @ u / 2 + q @ u) / scale, (P @ u + q) / scale

    return scipy.optimize.minimize(cost, np.zeros(horizon), jac=True, method="SLSQP", tol=1e-16, **limits).x


solver = gx.QPSolver(P, G=G, lb=-1, ub=1)
gust = 70  # the step at which the wind strikes the load
states, inputs, plan, difference = np.zeros((steps + 1, 4)), np.zeros(steps), None, 0.0
for step in range(steps):
    if step == gust:
        states[step, 3] += 0.2
    unforced = drift @ states[step]
    q, h_lower, h = weighted @ (unforced - goal), -most_swing - unforced[2::4], most_swing - unforced[2::4]
    plan = solver.solve(q, h=h, h_lower=h_lower, x0=plan)
    inputs[step] = plan.x[0]
    states[step + 1] = A @ states[step] + B @ plan.x[:1]
    if step % 10 == 0:
        difference = max(difference, abs(plan.x - by_slsqp(q, h_lower, h)).max())

print(f"the trolley ends at {states[-1, 0]:.3f} m, and the largest swing was {abs(states[:, 2]).max():.4f} rad")
print(f"largest difference from SLSQP's plans: {difference:.1e} m/s²")

time = dt * np.arange(steps + 1)
figure = Figure(figsize=(9, 5), layout="constrained")
position, swing, push = figure.subplots(3, sharex=True)
position.plot(time, states[:, 0])
swing.plot(time, states[:, 2])
push.stairs(inputs, time, baseline=None, linewidth=1.5)
for axes, levels in ((position, [target]), (swing, [-most_swing, most_swing]), (push, [-1, 1])):
    axes.hlines(levels, 0, time[-1], color="0.5", linestyle="--", linewidth=1)
    axes.axvline(time[gust], color="tab:orange", linewidth=1)
position.annotate(" gust", (time[gust], 1), color="tab:orange")
position.set(ylabel="position (m)", title="A crane under predictive control; the target and the limits are dashed")
swing.set(ylabel="swing (rad)")
push.set(xlim=(0, time[-1]), xlabel="time (s)", ylabel="acceleration (m/s²)")
figure.savefig("example-controller.png")
