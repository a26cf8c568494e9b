"""The manual's Dask and xarray programs, on a cluster of two worker processes on this machine."""

import re
from pathlib import Path

import numpy as np
import pytest

distributed = pytest.importorskip("distributed")
pytest.importorskip("xarray")
PAGE = (Path(__file__).parents[1] / "docs" / "regression.md").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_prepared_solver_is_mapped_over_an_image(monkeypatch, tmp_path):
    eager, by_dask, by_xarray = re.findall(r"^```py\w*\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    variables = {"__name__": "__main__"}
    exec(eager, variables)
    expected = variables["result"].x

    client_type = distributed.Client
    on_loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster:
        monkeypatch.setattr("dask.distributed.Client", lambda **_: client_type(cluster))
        exec(by_dask, variables)
        assert variables["success"].all()
        np.testing.assert_allclose(variables["shares"], expected, atol=1e-12)

        with client_type(cluster) as client:
            exec(by_xarray, variables)
            assert variables["shares"].dims == ("y", "x", "material")
            np.testing.assert_allclose(variables["shares"].compute(), expected, atol=1e-12)
            assert [*client.run(lambda: __import__("os").environ["OMP_NUM_THREADS"]).values()] == ["1", "1"]
