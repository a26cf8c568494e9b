"""The quick mode of the benchmarks, and their own check of answers."""

import sys

import numpy as np
import pytest
import scipy.io

from benchmarks import __main__ as command
from benchmarks import checks, specialists
from benchmarks.harness import Answer, Bench, Skip, name_of, optional, to_host
from benchmarks.specialists.contest import Contest


def test_the_quick_mode_verifies_every_section(tmp_path, capsys):
    equation = {"A": [[3.0, 1], [0, 4]], "B": np.eye(2), "b": [1.0, -2]}
    lcp, fit = {"M": [[2.0, 1], [1, 2]], "q": [-1.0, -1]}, {"L": [[1.0, 0], [1, 1], [0, 2]], "c": [1.0, 2, -3]}
    folders = {"gave": equation, "no-solution": {"M": [[-1.0]], "q": [-1.0]}, "least-squares": fit, "nnls": fit}
    for folder, arrays in (dict.fromkeys(["lcp", "contact", "box", "qp"], lcp) | folders).items():
        (tmp_path / folder).mkdir()
        scipy.io.savemat(tmp_path / folder / "problem.mat", arrays)
    assert command.main(["--quick", "--data", str(tmp_path), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "**solved" not in printed
    assert "∞" not in printed
    assert "**geometric mean of 25**" in printed
    assert printed.count("### ") + printed.count("Skipped") > len(command.SECTIONS)
    assert (tmp_path / "performance.png").stat().st_size > 10_000


@pytest.mark.torch
def test_the_quick_mode_on_torch(capsys):
    assert command.main(["--quick", "--backend", "torch", "dense", "batch", "sparse", "specialists"]) == 0
    assert command.main(["--quick", "sharded"]) == 0
    printed = capsys.readouterr().out
    assert "**solved" not in printed
    assert "∞" not in printed


def test_a_wrong_answer_counts_as_a_false_success():
    check = checks.gave(2 * np.eye(2), 1.0, np.ones((2, 2)))
    outcome = Bench().judge("any", 1.0, Answer(np.array([[1.0, 1.0], [1.0, 1.001]]), True), check)
    assert (outcome.solved, outcome.false_claims, outcome.verified) == (1, 1, False)


@pytest.mark.parametrize("name", specialists.WORK)
def test_every_peer_passes_a_check_that_notices_one_wrong_entry(name):
    contest = specialists.WORK[name](Bench(quick=True), np.random.default_rng(1))
    for peer in contest.peers:
        try:
            answer = peer(*contest.problem)
        except Skip:
            continue
        x = to_host(getattr(answer, "x", answer))
        assert np.all(contest.check(x)), name_of(peer)
        x.flat[-1] += 0.01
        assert not np.all(contest.check(x)), name_of(peer)


def test_missing_peers_are_named_and_the_rest_compete(monkeypatch, capsys):
    for module in ("daqp", "quantecon", "quantecon.optimize"):
        monkeypatch.setitem(sys.modules, module, None)
    optional.cache_clear()
    assert command.main(["--quick", "specialists", "--work", "lcp, n = 10"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "DAQP, which needs `pip install daqp`" in printed
    assert "`pip install quantecon`" in printed
    assert "| Block pivoting on Cholesky |" in printed


def right_peer():
    """Right."""
    return np.ones(1)


def wrong_peer():
    """Wrong."""
    return np.zeros(1)


def table_of(monkeypatch, contests, seconds):
    """The specialists' rows for contests (our answer, peers) whose solution is 1, with the runs taking `seconds`."""

    def builder(answer, peers):
        return lambda bench, rng: Contest(lambda: answer, peers, (), lambda x: x == 1)

    times = iter(seconds)
    monkeypatch.setattr(specialists, "WORK", {name: builder(*contest) for name, contest in contests.items()})
    monkeypatch.setattr(Bench, "best", lambda self, call: (next(times), call()))
    (table,) = specialists.specialists(Bench(quick=True))
    return table.rows


def test_the_summary_compares_with_the_quickest_peer_that_is_right(monkeypatch):
    right = Answer(np.ones(1), True)
    contests = {"a": (right, [wrong_peer, right_peer]), "b": (right, [right_peer]), "c": (right, [wrong_peer])}
    rows = table_of(monkeypatch, contests, seconds=[1, 0.1, 8, 2, 1, 1, 1])
    assert rows[0] == ("a", "1 s", "Right", "8 s", "8.00×")
    assert rows[2][2] == "**none solved it**"
    assert [(row[0], row[-1]) for row in rows[3:]] == [
        ("**geometric mean of 2**", "**2.00×**"),
        ("**best:** a", "**8.00×**"),
        ("**worst:** b", "**0.50×**"),
    ]


@pytest.mark.parametrize("answer", [Answer(np.zeros(1), True), Answer(np.ones(1), False)], ids=["wrong", "failed"])
def test_a_wrong_or_failed_solve_takes_infinite_time(monkeypatch, answer):
    row, mean, _, _ = table_of(monkeypatch, {"a": (answer, [right_peer])}, seconds=[1, 1])
    assert (row[1], row[-1], mean[-1]) == ("**∞**", "0×", "**0×**")
