import subprocess
import sys

import pytest
import xarray as xr

import jaxbg
from jaxbg import ComputationError, InputError, Members, Unpaced
from jaxbg.sweep import workers

distributed = pytest.importorskip("distributed")

MEMBERS = Members.random({"A": (-0.1, 2)}, 400)


def local_cluster(count):
    """On loopback, with its workers in this process, where the model is already compiled."""
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(n_workers=count, processes=False, threads_per_worker=1, **where)


def run(model, **options):
    return jaxbg.sweep(model, Unpaced(0.4), MEMBERS, solver="rodas4", chunk=2, **options).load()


def test_a_cluster_that_loses_a_worker_gives_the_same_results(pair, tmp_path):
    here, under_way = run(pair), []
    with local_cluster(0) as cluster, distributed.Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
        ]
        options = ["--nthreads", "2", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        worker = subprocess.Popen([*command, *options], cwd=tmp_path)

        def kill_midway(done, _):
            if done >= 10 and not under_way:
                under_way.append(sum(map(len, client.processing().values())))
                worker.kill()
                cluster.scale(1)

        try:
            client.wait_for_workers(1, timeout=120)
            results = run(pair, scheduler=client, progress=kill_midway, out=tmp_path / "out")
        finally:
            worker.kill()
            worker.wait()
        assert under_way[0] > 0
        xr.testing.assert_identical(results, here)
        xr.testing.assert_identical(run(pair, scheduler=cluster.scheduler_address), here)


def test_a_cluster_that_goes_away_leaves_a_sweep_that_resumes(pair, tmp_path):
    with local_cluster(1) as cluster:
        client = distributed.Client(cluster)
        with pytest.raises(ComputationError, match="resumes"):
            run(pair, scheduler=client, out=tmp_path, progress=lambda done, _: done and client.close())
    done = []
    xr.testing.assert_identical(run(pair, out=tmp_path, progress=lambda count, _: done.append(count)), run(pair))
    assert 0 < done[0] < len(MEMBERS)


def test_a_scheduler_that_has_gone_is_bad_input(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
    with pytest.raises(InputError, match="Cannot reach"):
        run(pair, scheduler=address)
    with pytest.raises(InputError, match="no scheduler file"):
        run(pair, scheduler=tmp_path / "scheduler.json")


def test_a_worker_with_other_versions_refuses():
    with pytest.raises(InputError, match="same environment"):
        workers.run_packed({"jaxbg": "0.0.1"}, b"", MEMBERS.values)
