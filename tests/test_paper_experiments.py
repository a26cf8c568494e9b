"""The reproduction of the paper runs from end to end, and stops its runs by the paper's rule."""

import re

import numpy as np

from benchmarks import paper


def test_the_quick_mode_draws_every_figure_and_decides_every_claim(tmp_path, capsys):
    paper.main(["--quick", "--out", str(tmp_path / "figures")])
    for number in range(1, 5):
        assert (tmp_path / "figures" / f"paper-{number}.png").read_bytes().startswith(b"\x89PNG")
    claims = re.findall(r"^\[(\d[a-e])\] (.*)", capsys.readouterr().out, flags=re.MULTILINE)
    assert " ".join(sorted({label for label, _ in claims})) == "1a 1b 1c 2a 2b 2c 3a 3b 3c 3d 3e 4a 4b 4c"
    assert not [text for _, text in claims if "nan" in text]  # which a run that missed the goal would leave


def test_a_run_stops_at_the_first_check_below_the_goal():
    steps, trace = paper.run_once(paper.Case("RABK-PS", 100, 50, 2, 1, 10), seed=0)
    assert trace[-1, 1] < 1e-12 <= trace[:-1, 1].min()
    assert (np.diff(trace[:, 0]) > 0).all()
    assert steps % 10 == 0


def test_the_polyak_step_needs_fewer_steps_than_the_constant_one():
    outcomes = paper.measure("", {"RABK": 3, "RABK-PS": 3}, [(200, 100, 6, 2, 20)])
    (ratio,) = paper.versus(outcomes, "RABK", "RABK-PS", "steps")
    assert ratio > 1.2


def test_a_run_that_misses_the_goal_gives_no_time(monkeypatch):
    monkeypatch.setattr(paper, "MOST_SWEEPS", 2)
    (outcome,) = paper.measure("", {"RABK-PS": 1}, [(100, 50, 10, 1, 10)]).values()
    assert np.isnan(outcome.seconds)
    assert np.isnan(paper.times_to_reach(np.array([0.9, 1e-12]), outcome.traces[0])).tolist() == [False, True]
