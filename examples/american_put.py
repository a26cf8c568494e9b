"""Price an American put by finite differences, and compare it with a binomial tree.

The option is never worth less than its payoff, and obeys the Black–Scholes equation wherever it is worth more. Each
implicit time step is therefore an LCP, and the last step's values are a good start for it. M is the same in every
step, so one prepared solver serves them all.
"""

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import gave_xp as gx

strike, rate, volatility, years = 100.0, 0.05, 0.3, 1.0
nodes, steps = 401, 100

log_spot, dx = np.linspace(-1.5, 1.5, nodes, retstep=True)
spot = strike * np.exp(log_spot)
payoff = np.maximum(strike - spot, 0)
diffusion, drift = volatility**2 / (2 * dx**2), (rate - volatility**2 / 2) / (2 * dx)
black_scholes = scipy.sparse.diags_array(
    [diffusion - drift, -2 * diffusion - rate, diffusion + drift], offsets=[-1, 0, 1], shape=(nodes, nodes)
)
M = scipy.sparse.eye_array(nodes) - years / steps * black_scholes

# Zero beyond the grid suits both ends: the put is worthless at one, and held up by its payoff at the other.
solver = gx.LCPSolver(M, lower=payoff)
value = payoff
exercise_below = []
for _ in range(steps):
    result = solver.solve(-value, x0=value)
    value = result.x
    exercise_below.append(spot[result.w > value - payoff + 1e-4].max())


def binomial_tree(start, levels=1000):
    """Price the put on the tree of Cox, Ross and Rubinstein."""
    up, growth = np.exp(volatility * np.sqrt(years / levels)), np.exp(rate * years / levels)
    p = (growth - 1 / up) / (up - 1 / up)
    worth = np.zeros(levels + 2)
    for level in range(levels, -1, -1):
        held = (p * worth[1:] + (1 - p) * worth[:-1]) / growth
        worth = np.maximum(held, strike - start * up ** np.arange(-level, level + 1, 2))
    return worth[0]


quoted = np.arange(60.0, 150.0, 10.0)
prices, tree_prices = np.interp(quoted, spot, value), np.array([binomial_tree(start) for start in quoted])
print(f"at the money: {np.interp(strike, spot, value):.3f}, and {binomial_tree(strike):.3f} on the tree")
print(f"largest difference over {len(quoted)} spot prices: {abs(prices - tree_prices).max():.3f}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
today, boundary = figure.subplots(1, 2)
today.plot(spot, payoff, "--", color="0.6", label="payoff")
today.plot(spot, value, label="solve_lcp")
today.plot(quoted, tree_prices, "k.", label="binomial tree")
today.set(xlim=(50, 150), ylim=(-2, 52), xlabel="spot price", ylabel="value", title="One year from expiry")
today.legend()
boundary.fill_between(np.linspace(years / steps, years, steps), exercise_below, color="tab:orange", label="exercise")
boundary.set(xlim=(0, years), ylim=(60, 100), xlabel="years to expiry", ylabel="spot price", title="When to exercise")
boundary.legend()
figure.savefig("example-american-put.png")
