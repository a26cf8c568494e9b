"""The quick mode of the benchmarks, and their own check of answers."""

import sys

import numpy as np
import pytest
import scipy.io

from benchmarks import __main__ as command
from benchmarks import checks, jobs, specialists
from benchmarks.contest import Contest
from benchmarks.harness import Answer, Bench, Skip, name_of, optional, to_host


def test_the_quick_mode_verifies_every_section(tmp_path, capsys):
    equation = {"A": [[3.0, 1], [0, 4]], "B": np.eye(2), "b": [1.0, -2]}
    lcp, fit = {"M": [[2.0, 1], [1, 2]], "q": [-1.0, -1]}, {"L": [[1.0, 0], [1, 1], [0, 2]], "c": [1.0, 2, -3]}
    folders = {"gave": equation, "no-solution": {"M": [[-1.0]], "q": [-1.0]}, "least-squares": fit, "nnls": fit}
    program = {"P": lcp["M"], "q": lcp["q"], "G": [[1.0, 2]], "h": [0.5]}
    folders |= {"programs": program, "control": program}
    for folder, arrays in (dict.fromkeys(["lcp", "contact", "box", "qp"], lcp) | folders).items():
        (tmp_path / folder).mkdir()
        scipy.io.savemat(tmp_path / folder / "problem.mat", arrays)
    assert command.main(["--quick", "--data", str(tmp_path), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "**solved" not in printed
    assert "∞" not in printed
    assert "**geometric mean of 25**" in printed
    assert "| Contact, 10 load steps on 14³ |" in printed
    assert "**none solved it**" not in printed
    assert printed.count("### ") + printed.count("Skipped") > len(command.SECTIONS)
    assert (tmp_path / "performance.png").stat().st_size > 10_000


@pytest.mark.torch
def test_the_quick_mode_on_torch(capsys):
    assert command.main(["--quick", "--backend", "torch", "dense", "batch", "sparse", "specialists"]) == 0
    assert command.main(["--quick", "sharded"]) == 0
    printed = capsys.readouterr().out
    assert "**solved" not in printed
    assert "∞" not in printed


@pytest.mark.torch
def test_the_device_contest_says_that_it_ran_on_the_cpu(monkeypatch, capsys):
    # Such small problems go to the host, whose loops would take a minute to compile.
    monkeypatch.setattr("gave_xp._kernels.fallback.is_switched_off", True)
    assert command.main(["--quick", "--backend", "torch", "device"]) == 0
    printed = capsys.readouterr().out
    assert "**Timed on the CPU, not on a GPU.**" in printed
    assert "**geometric mean of 15**" in printed
    assert "∞" not in printed


@pytest.mark.torch
@pytest.mark.filterwarnings("ignore:x lies on a kink")  # as a black pixel may
def test_the_jobs_that_train_are_verified(capsys):
    assert command.main(["--quick", "jobs", "--work", "training,"]) == 0
    printed = capsys.readouterr().out
    assert "**geometric mean of 2**" in printed
    assert "∞" not in printed


@pytest.mark.torch
def test_launches_and_waits_are_counted_forward_and_backward():
    import torch

    from benchmarks.device.counting import count

    bench = Bench(backend="torch")
    x = torch.ones(3, requires_grad=True)
    plain = x.detach()
    assert count(bench, lambda: plain[:2].reshape(2, 1)) == (0, 0)
    assert count(bench, lambda: float((plain + 1).sum())) == (2, 1)
    assert count(bench, lambda: plain[plain > 0].numpy()) == (2, 2)
    assert count(bench, lambda: torch.autograd.grad(x.exp(), x, plain)) == (2, 0)


def test_the_elastic_block_has_the_energy_of_a_uniform_strain():
    K, nodes = jobs.contact.elastic_block(2, 3)
    gradient = np.random.default_rng(0).standard_normal((3, 3))
    strain = (gradient + gradient.T) / 2
    density = (np.sum(strain**2) + 0.3 / 0.4 * np.trace(strain) ** 2) / 1.3
    displacement = (nodes @ gradient).ravel()
    assert displacement @ K @ displacement == pytest.approx(2**3 * density)


def test_a_wrong_answer_counts_as_a_false_success():
    check = checks.gave(2 * np.eye(2), 1.0, np.ones((2, 2)))
    outcome = Bench().judge("any", 1.0, Answer(np.array([[1.0, 1.0], [1.0, 1.001]]), True), check)
    assert (outcome.solved, outcome.false_claims, outcome.verified) == (1, 1, False)


def assert_peers_pass_and_one_wrong_entry_fails(contest, error):
    for peer in contest.peers:
        try:
            answer = peer(*contest.problem)
        except Skip:
            continue
        x = to_host(getattr(answer, "x", answer))
        assert np.all(contest.check(x)), name_of(peer)
        for part in x if isinstance(x, tuple) else [x]:
            right = part.flat[-1]
            part.flat[-1] += error(part)
            assert not np.all(contest.check(x)), name_of(peer)
            part.flat[-1] = right


def a_tenth(array):
    """Of its norm. The jobs in float32 have looser checks."""
    return 0.1 * np.linalg.norm(array)


@pytest.mark.parametrize("name", specialists.WORK)
def test_every_peer_passes_a_check_that_notices_one_wrong_entry(name):
    contest = specialists.WORK[name](Bench(quick=True), np.random.default_rng(1))
    assert_peers_pass_and_one_wrong_entry_fails(contest, lambda x: 0.01)


JOBS = jobs.WORK | jobs.programs.WORK


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.torch] * ("training" in name.lower())) for name in JOBS]
)
def test_so_does_every_peer_of_a_whole_job(name):
    try:
        contest = JOBS[name](Bench(quick=True), np.random.default_rng(1))
    except Skip as reason:
        pytest.skip(str(reason))
    assert_peers_pass_and_one_wrong_entry_fails(contest, a_tenth)


@pytest.mark.torch
def test_so_does_every_torch_loop():
    from benchmarks.device.work import WORK

    for build in WORK.values():
        contest = build(Bench(quick=True, backend="torch"), np.random.default_rng(1))
        assert_peers_pass_and_one_wrong_entry_fails(contest, a_tenth)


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
