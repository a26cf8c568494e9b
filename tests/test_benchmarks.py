"""The quick mode of the benchmarks, and their own check of answers."""

import numpy as np
import pytest
import scipy.io

from benchmarks import __main__ as command
from benchmarks import checks
from benchmarks.harness import Answer, Bench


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
    assert printed.count("### ") + printed.count("Skipped") > len(command.SECTIONS)
    assert (tmp_path / "performance.png").stat().st_size > 10_000


@pytest.mark.torch
def test_the_quick_mode_on_torch(capsys):
    assert command.main(["--quick", "--backend", "torch", "dense", "batch", "sparse", "obstacle", "nnls"]) == 0
    assert command.main(["--quick", "sharded"]) == 0
    assert "**solved" not in capsys.readouterr().out


def test_a_wrong_answer_counts_as_a_false_success():
    check = checks.gave(2 * np.eye(2), 1.0, np.ones((2, 2)))
    outcome = Bench().judge("any", 1.0, Answer(np.array([[1.0, 1.0], [1.0, 1.001]]), True), check)
    assert (outcome.solved, outcome.false_claims, outcome.verified) == (1, 1, False)
