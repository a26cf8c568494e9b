"""The sharded solver, on two real processes over loopback."""

import os
import pickle
import subprocess
import sys
import types
from unittest import mock

import numpy as np
import pytest
from checks import host, residual

import gave_xp as gx

pytestmark = [pytest.mark.torch, pytest.mark.xdist_group("ranks")]
two_ranks = pytest.importorskip("two_ranks", exc_type=ModuleNotFoundError)
A, B, b, PLANTED = two_ranks.A, two_ranks.B, two_ranks.b, two_ranks.PLANTED


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen([sys.executable, two_ranks.__file__, rank, folder], env=env) for rank in "01"]
    try:
        assert [process.wait(180) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in "01"]


def agreed(ranks, case):
    first, second = (outcomes[case] for outcomes in ranks)
    for field in ("x", "success", "status", "nit", "residual_norm"):
        np.testing.assert_array_equal(host(getattr(first, field)), host(getattr(second, field)))
    return first


SPLIT_CASES = [f"{split}, {method}" for split in two_ranks.SPLITS for method in two_ranks.METHODS]


@pytest.mark.parametrize("case", [*SPLIT_CASES, "tensors", "sparse", "tiny units", "a start on one rank", "unseeded"])
def test_every_rank_gets_the_planted_solution(ranks, case):
    result = agreed(ranks, case)
    assert result.success
    assert residual(A, B, b, result.x) <= 1e-8
    assert (result.nit == 0) == (case == "a start on one rank")


def test_float32_and_several_right_hand_sides(ranks):
    np.testing.assert_allclose(agreed(ranks, "float32").x, PLANTED.astype(np.float32), atol=1e-3, strict=True)
    np.testing.assert_allclose(agreed(ranks, "two right-hand sides").x, [PLANTED, 2 * PLANTED], atol=1e-6)


def test_the_default_is_accelerated_and_its_steps_do_not_depend_on_the_split(ranks):
    runs = {(result.method, result.nit) for result in (ranks[0][f"{split}, auto"] for split in two_ranks.SPLITS)}
    assert [method for method, _ in runs] == ["accelerated"]


def test_a_step_is_one_all_reduce(ranks):
    few, more = (sorted(ranks[0][case, "all-reduces"]) for case in ("counted", "counted further"))
    assert len(more) - len(few) == more.count(41) - few.count(41) == 10


def test_failure_and_a_stop_on_one_rank_are_shared(ranks):
    result = agreed(ranks, "no solution")
    assert result.status is gx.Status.STALLED
    noisy = b + np.arange(300)
    assert result.residual_norm == pytest.approx(residual(A, B, noisy, result.x) * np.linalg.norm(noisy))
    assert agreed(ranks, "stopped").status is gx.Status.STOPPED


@pytest.mark.parametrize(
    ("case", "elsewhere", "there"),
    [("NaN", "bad input on rank 1", "A contains NaN"), ("shape", "bad input on rank 1", "b has shape"),
     ("method", "bad input on rank 1", "not 'newton'"), ("columns", "columns differs", "columns differs"),
     ("rtol", "maxiter differs", "maxiter differs"), ("callback", "callback failed on rank 1", "ZeroDivisionError")],
)  # fmt: skip
def test_a_fault_on_one_rank_raises_on_both(ranks, case, elsewhere, there):
    assert elsewhere in ranks[0][case]
    assert there in ranks[1][case]


def test_a_dead_process_ends_the_other_with_an_error(ranks):
    assert "death" not in ranks[1]
    assert "Error" in ranks[0]["death"]


@pytest.mark.parametrize(
    ("config", "bound", "carrier"),
    [("cpu:gloo,cuda:nccl", None, "cpu"), ("cpu:gloo", None, "cpu"), ("cuda:nccl", "cuda:3", "cuda:3"),
     ("meta:nccl", None, "meta")],  # the meta device stands in for a current GPU
)  # fmt: skip
def test_host_numbers_travel_on_a_device_that_the_group_serves(monkeypatch, config, bound, carrier):
    from gave_xp._backends import collective

    answers = {"is_initialized": True, "get_rank": 0, "get_world_size": 2, "get_backend_config": config}
    for name, answer in answers.items():
        monkeypatch.setattr(collective.dist, name, lambda *_, answer=answer: answer)
    assert str(collective.Group(types.SimpleNamespace(bound_device_id=bound)).device) == carrier


@pytest.mark.parametrize(("cupy_stream", "waits"), [(0, 0), (1234, 1)])
def test_the_host_waits_for_a_sum_only_if_cupy_is_on_another_stream(monkeypatch, cupy_stream, waits):
    from gave_xp._backends import collective

    stream = mock.Mock(cuda_stream=0)
    monkeypatch.setattr(collective.torch.cuda, "current_stream", lambda device: stream)
    monkeypatch.setitem(sys.modules, "gave_xp._backends.cuda", mock.Mock(current_stream=lambda: cupy_stream))
    collective._hand_back_to_cupy("cuda:0")
    assert stream.synchronize.call_count == waits


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        gx.distributed.solve(A, B, b)
