"""List all Nash equilibria of a game, and compare them with a search over the players' supports.

Two firms each pick one of three standards. Both gain if they pick the same, but they disagree on which is best. With
positive losses P and Q, the solutions of the LCP with M = [[0, P], [Qᵀ, 0]] and q = −1 are the equilibria, once each
player's part is scaled to add up to 1.
"""

import itertools

import numpy as np
from matplotlib.figure import Figure

import gave_xp as gx

gains = np.array([[5.0, 3.0, 2.0], [2.0, 4.0, 6.0]])  # each firm's, from agreeing on each standard
choices = gains.shape[1]
# Rows are the first firm's choices. Adding a constant to a player's losses changes nothing but makes them positive.
P = 10 - np.diag(gains[0])
Q = 10 - np.diag(gains[1])

M = np.block([[np.zeros_like(P), P], [Q.T, np.zeros_like(Q)]])
solutions = gx.all_lcp_solutions(M, -np.ones(2 * choices))
weights = solutions.x.reshape(-1, 2, choices)
equilibria = weights / weights.sum(axis=2, keepdims=True)
print(solutions.message)
for first, second in equilibria:
    print(f"first firm {first.round(3)}, second firm {second.round(3)}")


def mix_against(losses, own, other):
    """Return the mix over `other` to which the choices in `own` are all best replies, or None if there is none."""
    mix = np.zeros(choices)
    mix[other] = np.linalg.lstsq(losses[np.ix_(own, other)], np.ones(len(own)))[0]
    expected = losses @ mix
    return mix / mix.sum() if mix.min() >= 0 and np.allclose(expected[own], expected.min()) else None


by_supports = []
for count in range(1, choices + 1):
    supports = [list(support) for support in itertools.combinations(range(choices), count)]
    for rows, columns in itertools.product(supports, supports):
        pair = mix_against(Q.T, columns, rows), mix_against(P, rows, columns)
        if all(mix is not None for mix in pair):
            by_supports.append(np.array(pair))
nearest = [min(by_supports, key=lambda other: abs(other - found).max()) for found in equilibria]
print(f"the search over supports finds {len(by_supports)}, which differ by {abs(equilibria - nearest).max():.1e}")

figure = Figure(figsize=(9, 3.4), layout="constrained")
panels = figure.subplots(1, 2, sharey=True)
labels = np.arange(1, len(equilibria) + 1)
for player, (axes, title) in enumerate(zip(panels, ["First firm", "Second firm"], strict=True)):
    mixes = equilibria[:, player]
    for choice, colour in enumerate(["steelblue", "lightskyblue", "sandybrown"]):
        below = mixes[:, :choice].sum(axis=1)
        axes.bar(labels, mixes[:, choice], bottom=below, color=colour, label=f"standard {choice + 1}")
    axes.set(title=title, xlabel="equilibrium", xticks=labels)
panels[0].set_ylabel("probability")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
figure.savefig("example-bimatrix-game.png")
