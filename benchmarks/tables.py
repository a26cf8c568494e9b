"""Results as Markdown tables."""

import dataclasses
import math
import statistics
import textwrap
from typing import NamedTuple


class Speedup(NamedTuple):
    """The peer's time over ours, which is NaN unless both were right."""

    case: str
    peer: str
    ratio: float
    target: float | None


def duration(seconds):
    """Three significant digits, in the unit that suits them."""
    if math.isinf(seconds):
        return "**∞**"
    if seconds >= 1:
        number, unit = seconds, "s"
    elif seconds >= 1e-3:
        number, unit = seconds * 1e3, "ms"
    else:
        number, unit = seconds * 1e6, "µs"
    rounded = float(f"{number:.3g}")  # printed again, so that 999.9 does not become 1e+03
    return f"{rounded:g} {unit}"


def megabytes(count):
    if math.isnan(count):
        return "–"
    decimals = 0 if count >= 1e7 else 1
    return f"{count / 1e6:,.{decimals}f} MB"


def factor(ratio):
    if math.isnan(ratio):
        return "–"
    if ratio < 0.1:
        return f"{ratio:.2g}×"
    decimals = 2 if ratio < 10 else 1
    return f"{ratio:.{decimals}f}×"


def goal(text, met):
    return f"{text}: {'met' if met else '**missed**'}"


def timing(outcome):
    """A time, marked if any of its answers failed the check."""
    if outcome.verified:
        return duration(outcome.seconds)
    return f"{duration(outcome.seconds)} (**solved {outcome.solved} of {outcome.total}**)"


def fastest(outcomes):
    """The quickest of the outcomes that are right, or of all if none is."""
    return min(outcomes, key=lambda outcome: (not outcome.verified, outcome.seconds))


@dataclasses.dataclass
class Table:
    title: str
    note: str
    header: tuple = ("Case", "gave_xp", "Peer", "Peer's time", "Speed-up", "Target")
    rows: list = dataclasses.field(default_factory=list)
    speedups: list = dataclasses.field(default_factory=list)

    def add(self, *cells):
        self.rows.append(cells + ("",) * (len(self.header) - len(cells)))

    def compare(self, case, ours, peer, target=None):
        """Add a row under the default header."""
        ratio = peer.seconds / ours.seconds if ours.verified and peer.verified else math.nan
        self.speedups.append(Speedup(case, peer.solver, ratio, target))
        self.add(case, timing(ours), peer.solver, timing(peer), factor(ratio), _against(ratio, target))

    def add_mean(self, target):
        """Add the geometric mean of the speed-ups. It meets the target only if every case has one."""
        ratios = [speedup.ratio for speedup in self.speedups if not math.isnan(speedup.ratio)]
        mean = statistics.geometric_mean(ratios or [math.nan])
        if len(ratios) == len(self.speedups):
            label = "geometric mean"
            verdict = _against(mean, target)
        else:
            label = f"geometric mean of the {len(ratios)} that both solved"
            verdict = _against(math.nan, target)
        self.add(f"**{label}**", "", "", "", f"**{factor(mean)}**", verdict)
        self.speedups.append(Speedup("geometric mean", "", mean, target))

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        grid = "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)
        return f"### {self.title}\n\n{textwrap.fill(self.note, 120, break_on_hyphens=False)}\n\n{grid}"


def _against(ratio, target):
    if target is None:
        return ""
    text = f"≥ {target:g}×"
    if math.isnan(ratio):
        return text
    return goal(text, ratio >= target)
