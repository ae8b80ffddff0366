"""A Dask cluster, here two worker processes on loopback, works by configuration alone."""

import os
import signal

import joblib
import pytest
from numpy.testing import assert_array_equal

from mne_lme import mass_test
from mne_lme.model.lmm import chunks
from mne_lme.roi import StudyPlan, simulate_power
from mne_lme.runtime import parallel
from tests import brute

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
TABLE, DATA = brute.study(keep=0.8, shape=(8, 200))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as connection,
    ):
        yield connection


def run(method="score"):
    options = {"metadata": TABLE, "method": method, "n_permutations": 400, "rng": 0}
    return mass_test(DATA, "~ cond + (1|subject) + (1|item)", **options)["cond"]


def assert_same(found, expected):
    for name in ("stat", "p_values", "H0"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("method", ["score", "lmeeeg"])
def test_workers_give_the_same_result_from_a_chunk_at_a_time(client, method, monkeypatch):
    expected, widths, real = run(method), [], chunks.read_features

    def read(data, design, features):
        widths.append(features.size)
        return real(data, design, features)

    monkeypatch.setattr(chunks, "read_features", read)
    with joblib.parallel_config("dask"), distributed.get_task_stream(client) as stream:
        found = run(method)
    assert_same(found, expected)
    assert len({task["worker"] for task in stream.data}) == 2
    assert max(widths) < DATA[0].size / 4


def test_simulations_spread_too(client):
    plan = StudyPlan(
        formula="y ~ cond + (1|subject) + (1|item)",
        n_subjects=8,
        n_items=4,
        n_presentations=2,
        within={"cond": ["a", "b"]},
        coefs={"cond[T.b]": 0.3},
        random_sd={"subject": 1, "item": 1},
        residual_sd=1,
    )

    def power():
        return simulate_power(plan, "cond", n_subjects=[8, 12], n_simulations=60, rng=0).table

    expected = power()
    with joblib.parallel_config("dask"):
        assert power().equals(expected)


def test_a_worker_may_die_midway(client, monkeypatch):
    expected, victims = run(), list(client.run(os.getpid).values())[:1]

    def kill_after_the_first(results, total, label):
        for result in results:
            yield result
            if victims:
                os.kill(victims.pop(), signal.SIGTERM)

    monkeypatch.setattr(parallel, "progress", kill_after_the_first)
    before = set(client.run(os.getpid).values())
    with joblib.parallel_config("dask"):
        assert_same(run(), expected)
    assert len(before - set(client.run(os.getpid).values())) == 1
