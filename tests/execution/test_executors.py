import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller

import numpy as np
import pytest
from reference import close

from mtis import BulkSystem, DivergenceWarning, Lead, models

ENERGIES = np.linspace(0.1, 2.1, 7)


def device():
    return BulkSystem(models.bhz()).slice().glue({(0, 0): 0.5}, Lead((0, 3), name="tip"))


def check(executor):
    system = device()
    close(system.ldos(ENERGIES, (0, 1), executor=executor), device().ldos(ENERGIES, (0, 1)), 1e-12)
    solves = system.cache_info().solves
    system.ldos(ENERGIES, (0, 1)), system.ldos(ENERGIES, (0, 1), executor=executor)
    assert (
        0 < solves <= system.cache_info().solves <= solves + 2 * len(ENERGIES)
    )  # the lead's own are too cheap to keep apart
    cubes = [BulkSystem(models.cubic()).slice() for _ in range(2)]
    close(cubes[0].green(1.0, (0, 0, 0), executor=executor), cubes[1].green(1.0, (0, 0, 0)), 1e-12)
    assert cubes[0].cache_info().solves == cubes[1].cache_info().solves
    arguments = (lambda rng: {(0, 1): rng.normal()}, methodcaller("ldos", 0.3, (0, 0)))
    close(
        system.disorder_average(*arguments, samples=4, executor=executor).samples,
        device().disorder_average(*arguments, samples=4).samples,
    )
    with pytest.warns(DivergenceWarning):
        assert np.isnan(BulkSystem(models.square()).ldos([0.0, 1, 2], (0, 0), executor=executor)[0])


def test_threads():
    with ThreadPoolExecutor(2) as executor:
        check(executor)


def test_processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        check(executor)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning", "ignore::DeprecationWarning"
)
def test_dask_with_a_worker_that_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = str(tmp_path / "died")

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing":
                try:
                    os.mkdir(marker)
                except FileExistsError:
                    return
                os._exit(1)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DieOnce())
        check(client)
    assert os.path.isdir(marker)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_pool_serves_many_calls():
    energies = [0.5 + 0.01j, 1 + 0.01j, 1.5 + 0.01j]
    expected, crystal = BulkSystem(models.cubic()).ldos(energies, (0, 0, 0), tol=1e-4), BulkSystem(models.cubic())
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        crystal.ldos(0.2, (0, 0, 0), executor=pool, tol=1e-4)
        close(crystal.ldos(energies, (0, 0, 0), executor=pool, tol=1e-4), expected, 1e-3)
