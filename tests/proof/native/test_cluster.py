"""Proofs on a local Dask cluster, with workers that die."""

import os
import signal

import pytest
from small_designs import plant
from test_branch_and_bound import HARD, claim

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.native.cluster import LostWork, connect
from ddneural.synthesis.synthesize import synthesize_model

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def killer(client, killed):
    """A budget that kills one worker once the proof is well under way."""

    def progress(line):
        if not killed and int(line.split()[-2].replace(",", "")) > 20_000:
            client.wait_for_workers(2)
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGKILL)

    return Budget(progress=progress)


def test_a_worker_killed_in_mid_proof_loses_no_box(client):
    killed = []
    answer = NativeBackend(cluster=client.scheduler.address)(claim(*HARD), killer(client, killed))
    assert killed and answer.proved
    assert answer.boxes == NativeBackend()(claim(*HARD), Budget()).boxes


def test_a_false_claim_stays_false_on_a_cluster(client):
    false = claim(
        f"{HARD[0]} + 3*exp(-1e4 * ((x + 0.93)**2 + (y + 0.91)**2 + (z + 0.95)**2 + w**2))", *HARD[1:]
    )
    assert NativeBackend(cluster=client.scheduler.address)(false, Budget()).verdict == "counterexample"


def test_a_task_that_fails_is_lost_work_and_never_a_proof(client, monkeypatch):
    with connect(client.scheduler.address) as cluster, pytest.raises(LostWork, match="lost a task"):
        cluster.map(int, ["1", "not a number"], Budget())

    def lose(*_):
        raise LostWork("the cluster lost a task")

    monkeypatch.setattr("ddneural.proof.native.cluster.Cluster.map", lose)
    answer = NativeBackend(cluster=client.scheduler.address)(claim(*HARD), Budget())
    assert answer.verdict == "undecided" and "lost" in answer.reason


def test_seeds_train_and_prove_on_the_workers(client):
    client.wait_for_workers(2)
    settings = {"cluster": client.scheduler.address, "time_limit": 2.0}
    problem, model = plant({"x": {"y": 1}, "y": {"sin(x)": 1, "u": 1}}, synthesis=settings)
    result = synthesize_model(problem, model, Budget())
    assert result.certificate.volume > result.baseline.certificate.volume > 0
    assert result.design.problem == problem


def test_a_malformed_address_is_bad_input():
    with pytest.raises(InputError, match="cluster"), connect("nonsense://"):
        pass
