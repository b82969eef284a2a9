"""Proofs on a local Dask cluster, with workers that die."""

import os
import signal
import threading
import time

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


def waiting_job(folder):
    """A job that works until told to stop. It gives up after a minute, so that a fault hangs nothing."""

    def job(name, budget):
        if name == "faulty":
            raise ValueError("this seed fails")
        (folder / f"{name}.started").touch()
        for _ in range(6000):
            if budget.spent:
                (folder / f"{name}.stopped").touch()
                return name, os.getpid(), budget.cause
            time.sleep(0.01)
        return name, os.getpid(), "never stopped"

    return job


def wait_for(folder, pattern, count):
    for _ in range(3000):
        if len(list(folder.glob(pattern))) == count:
            return True
        time.sleep(0.01)
    return False


class Expiring(Budget):
    """Its time limit comes when the test says so; the workers' own clocks cannot know of it."""

    def expire(self):
        self._deadline = 0.0


@pytest.mark.parametrize(("end", "cause"), [("stop", "interrupted"), ("expire", "time limit")])
def test_workers_in_their_own_processes_stop_and_hand_in_their_work(client, tmp_path, end, cause):
    client.wait_for_workers(2)
    budget = Expiring()
    threading.Thread(target=lambda: (wait_for(tmp_path, "*.started", 2), getattr(budget, end)())).start()
    with connect(client.scheduler.address) as cluster:
        outcomes = cluster.map_with_budget(waiting_job(tmp_path), ["a", "b", "queued"], budget)
    assert [name for name, *_ in outcomes] == ["a", "b", "queued"]
    assert all(pid != os.getpid() and cause in said for _, pid, said in outcomes)


def test_one_lost_job_leaves_the_others_standing(client, tmp_path):
    with connect(client.scheduler.address) as cluster:
        outcomes = cluster.map_with_budget(waiting_job(tmp_path), ["a", "faulty"], Budget(0.5))
        assert [name for name, *_ in outcomes] == ["a"]
        with pytest.raises(LostWork, match="this seed fails"):
            cluster.map_with_budget(waiting_job(tmp_path), ["faulty"], Budget())


def test_a_keyboard_interrupt_leaves_no_worker_running(client, tmp_path):
    class Interrupting(Budget):
        @property
        def spent(self):
            assert wait_for(tmp_path, "*.started", 1)
            raise KeyboardInterrupt

    with connect(client.scheduler.address) as cluster, pytest.raises(KeyboardInterrupt):
        cluster.map_with_budget(waiting_job(tmp_path), ["a"], Interrupting())
    assert wait_for(tmp_path, "*.stopped", 1)


def test_a_malformed_address_is_bad_input():
    with pytest.raises(InputError, match="cluster"), connect("nonsense://"):
        pass
