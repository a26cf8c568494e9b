"""Find the Nash equilibrium of an inspection game, and compare it with a search over all supports.

A smuggler picks one of five routes and an inspector watches one. With positive losses P and Q, the solutions of the LCP
with M = [[0, P], [Qᵀ, 0]] and q = −1 are the equilibria, once each player's part is scaled to add up to 1.
"""

import itertools

import numpy as np
from matplotlib.figure import Figure

import gave_xp as gx

profit = np.array([9.0, 8.0, 7.0, 5.0, 2.0])  # the smuggler's, on each route, unless caught
patrol = np.array([1.0, 2.5, 0.5, 1.5, 1.0])  # the inspector's cost of watching each route
routes = len(profit)
caught = np.eye(routes)
# Rows are the smuggler's choices. Adding a constant to a player's losses changes nothing but makes them positive.
P = 10 - profit[:, None] * (1 - caught) + 3 * caught
Q = profit[:, None] * (1 - caught) + patrol

M = np.block([[np.zeros_like(P), P], [Q.T, np.zeros_like(Q)]])
result = gx.solve_lcp(M, -np.ones(2 * routes), rng=0)
strategies = np.array([part / part.sum() for part in np.split(result.x, 2)])


def mix_against(losses, own, other):
    """Return the mix over `other` to which the choices in `own` are all best replies, or None if there is none."""
    mix = np.zeros(routes)
    mix[other] = np.linalg.lstsq(losses[np.ix_(own, other)], np.ones(len(own)))[0]
    expected = losses @ mix
    return mix / mix.sum() if mix.min() >= 0 and np.allclose(expected[own], expected.min()) else None


equilibria = []
for count in range(1, routes + 1):
    supports = [list(support) for support in itertools.combinations(range(routes), count)]
    for rows, columns in itertools.product(supports, supports):
        pair = mix_against(Q.T, columns, rows), mix_against(P, rows, columns)
        if all(mix is not None for mix in pair):
            equilibria.append(np.array(pair))
print(f"smuggler:  {strategies[0].round(3)}\ninspector: {strategies[1].round(3)}")
print(f"the search finds {len(equilibria)} equilibrium, which differs by {abs(strategies - equilibria[0]).max():.1e}")

figure = Figure(figsize=(9, 3.4), layout="constrained")
panels, labels = figure.subplots(1, 2, sharey=True), np.arange(1, routes + 1)
for axes, player, found, searched in zip(panels, ["Smuggler", "Inspector"], strategies, equilibria[0], strict=True):
    axes.bar(labels, found, color="lightskyblue", label="solve_lcp")
    axes.plot(labels, searched, "ko", clip_on=False, label="search over supports")
    axes.set(title=player, xlabel="route")
panels[0].set_ylabel("probability")
panels[1].legend()
figure.savefig("example-bimatrix-game.png")
