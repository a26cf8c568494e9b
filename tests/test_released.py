"""What earlier versions stored still loads, and the methods that they named still run.

Each pickle in `released` that is named for a commit was written by that commit's code.
"""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

import gave_xp as gx

FOLDER = Path(__file__).parent / "released"
commits = pytest.mark.parametrize("commit", ["78a65af", "a1b659d"])


def stored(commit):
    return pickle.loads((FOLDER / f"{commit}.pickle").read_bytes())


@commits
def test_stored_results_keep_their_values(commit):
    old = stored(commit)
    np.testing.assert_allclose(old["equation"].x, [-2, 3])
    np.testing.assert_allclose(old["lcp"].w, [[0, 3], [3, 0]], atol=1e-12)
    np.testing.assert_allclose(old["fit"].x, [3, 0], atol=1e-12)
    assert old["fit"].residual_norm == pytest.approx(4)
    assert (old["failure"].success, old["failure"].status) == (False, gx.Status.STALLED)


@commits
@pytest.mark.parametrize("kind", ["equation", "lcp", "fit", "failure"])
def test_a_stored_result_has_every_field_and_claims_no_proof(commit, kind):
    result = stored(commit)[kind]
    assert dataclasses.asdict(result).keys() == vars(result).keys()
    assert np.shape(result.unsolvable) == np.shape(result.success)
    assert not np.any(result.unsolvable)
    assert result.message in repr(pickle.loads(pickle.dumps(result)))


@commits
def test_stored_methods_run(commit):
    for method in stored(commit)["methods"]:
        result = gx.solve_lcp([[2, 1], [1, 2]], [-4, 1], method=method, rng=0)
        np.testing.assert_allclose(result.x, [2, 0], atol=1e-6, err_msg=repr(method))


def test_stored_solutions_load():
    found = stored("a1b659d")["solutions"]
    assert found.complete
    np.testing.assert_allclose(found.x, [[0, 1], [1 / 3, 1 / 3], [1, 0]], atol=1e-12)
