import sys

import numpy as np
import pytest
from distributed import LocalCluster

import cogmeter as api
from cogmeter.training import jobs as cluster
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.evaluation.validation import Trainer
from support.processes import Child
from support.signals import write_study

pytestmark = pytest.mark.full

HTTP = "127.0.0.1:0"  # Even with no dashboard Dask serves HTTP, by default on every interface.


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), 2, 1, ("low", "high") * 3)


@pytest.fixture
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": HTTP, "scheduler_port": 0}
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as local:
        yield local.scheduler_address


def test_refitting_on_permuted_labels_gives_chance_and_workers_give_the_same(
    study, scheduler, monkeypatch
):
    options = {"channels": ["C3", "C4", "O1", "O2"], "refit": True, "permutations": 19, "n_jobs": 1}
    here = api.evaluate(study, **options)
    result = here.results["workload"]
    assert result.chance.p_value == result.chance.smallest_p_value == 0.05
    assert result.chance.balanced_accuracy == pytest.approx(0.5, abs=0.1)
    assert len(result.predictions.truth) == 2 * 6 * 10 * 4  # four a second, from 10 s

    monkeypatch.delattr(Trainer, "fit")  # From now on, only another process can fit.
    command = (sys.executable, "-m", "distributed.cli.dask_worker", scheduler, "--nthreads", 2)
    places = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", HTTP)
    with Child(*command, *places, "--no-nanny") as worker:
        worker.until_logged("Registered to")
        there = api.evaluate(study, dask=scheduler, **options)
    assert there.as_json() == here.as_json()
    np.testing.assert_array_equal(
        *(x.results["workload"].predictions.probabilities for x in (here, there))
    )


def test_a_cluster_that_cannot_work_is_named_before_the_long_work(study, scheduler, monkeypatch):
    monkeypatch.delattr(Dataset, "examples_by_session")
    for address in ("", "127.0.0.1", "ftp://127.0.0.1:1", "tls://127.0.0.1:1"):
        with pytest.raises(api.UserError, match=r"no Dask scheduler answers|needs certificates"):
            api.evaluate(study, dask=address)
    monkeypatch.setattr(cluster, "_WORKER_TIMEOUT_S", 0.1)
    with pytest.raises(api.UserError, match=r"no free worker.*dask worker tcp://127"):
        api.evaluate(study, dask=scheduler)
