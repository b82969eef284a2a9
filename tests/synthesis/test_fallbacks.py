"""What the schedule does when a fit diverges, or when the proof that it has put off fails."""

from dataclasses import replace

import numpy as np
import pytest
from observed_results import observed

import ddneural
from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.level_search.certify import best_of, certify
from ddneural.synthesis.training.candidate import Levels
from ddneural.synthesis.training.first_fit import first_trainer, fit_ellipsoid
from ddneural.synthesis.training.plan import Plan
from ddneural.synthesis.training.schedule import Outcome, Schedule
from ddneural.synthesis.training.trainer import Snapshot, Trainer

PENDULUM = {
    "states": {"th": {"range": (-2, 2), "rate": "w"}, "w": {"range": (-3, 3)}},
    "inputs": {"u": {"limits": (-3, 3)}},
    "model": {"equations": ["der(w) = sin(th) + u"]},
}


@pytest.fixture
def trainer():
    problem = ddneural.load_problem(PENDULUM)
    model = ddneural.identify(problem).model
    return first_trainer(problem.at_equilibrium(model.state_equilibrium), model, None)


def with_gain_times(factor, design):
    network = design.controller.network
    network = replace(network, linear=factor * network.linear)
    return replace(design, controller=replace(design.controller, network=network))


def postponed(trainer, *designs):
    """The attempts of a schedule whose best rounds gave these designs, each foretold as a success."""
    trainer.recipe = replace(trainer.recipe, plan=Plan(steps=0, boxes=1e6))
    schedule, volume = Schedule(trainer, Budget(), NativeBackend()), trainer.estimated_volume()
    schedule._records = [Outcome(volume, 0.0, True, Snapshot(design, trainer.levels)) for design in designs]
    return list(schedule._postponed_proofs(0.0))


def test_a_first_fit_that_diverges_starts_again_with_shorter_steps(trainer, monkeypatch):
    rates, train = [], Trainer.train

    def unstable_at_first(self, current, *rest):
        if not rates:
            self.design = with_gain_times(-1.0, self.design)
        rates.append(current.learning_rate)
        train(self, current if len(rates) > 1 else replace(current, steps=20, learning_rate=0.0), *rest)

    monkeypatch.setattr(Trainer, "train", unstable_at_first)
    fit_ellipsoid(trainer, Budget())
    assert rates[1] < rates[0]
    assert certify(trainer.design, Budget(), least_rate=trainer.decay_rate).volume > 5


def test_a_larger_forecast_beats_the_one_round_that_was_proved_among_forecasts():
    def outcome(volume, inner, postponed):
        return Outcome(volume, 0.0, postponed, Snapshot(None, Levels(1.0, inner)), among_forecasts=True)

    assert outcome(330, 0.17, postponed=True).beats(outcome(270, 0.24, postponed=False))


def test_a_last_proof_that_fails_falls_back_on_an_earlier_round(trainer):
    fit_ellipsoid(trainer, Budget())
    sound = trainer.design
    attempts = postponed(trainer, with_gain_times(-1.0, sound), sound)
    assert [certificate.certified for _, certificate in attempts] == [False, True]
    assert best_of(attempts)[0] is sound


def test_a_fault_that_only_the_last_proof_finds_is_mended(trainer, monkeypatch):
    fit_ellipsoid(trainer, Budget())
    fault, proofs, remembered = np.array([0.5, -0.5]), [], []

    def refuted_at_first(design, *arguments, faults, too_deep, worthwhile):
        proofs.append(certificate := certify(design, *arguments))
        if len(proofs) > 1:
            return certificate
        faults.append(fault)
        return replace(certificate, volume=certificate.volume / 10)

    monkeypatch.setattr("ddneural.synthesis.training.schedule.certify", refuted_at_first)
    monkeypatch.setattr(trainer, "remember", remembered.append)
    (before, small), (after, mended) = postponed(trainer, trainer.design)
    assert remembered and all(np.array_equal(states, [fault]) for states in remembered)
    assert after is not before and mended.volume > 8 * small.volume


@pytest.mark.parametrize(("too_deep", "certified"), [(0.0, True), (1e-6, True), (0.75, False)])
def test_only_a_deep_fault_ends_the_search_for_a_level(trainer, too_deep, certified):
    fit_ellipsoid(trainer, Budget())
    refusals = []

    def refuting_once(claim, budget):
        answer = NativeBackend()(claim, budget)
        if claim.name != "the decrease condition" or refusals:
            return answer
        refusals.append(claim)
        return replace(answer, verdict="counterexample", point=0.1 * claim.box[:, 1])

    certificate = certify(trainer.design, Budget(), refuting_once, trainer.decay_rate, too_deep=too_deep)
    assert refusals and certificate.certified == certified


def test_a_result_that_can_never_engage_loses_to_a_smaller_one_that_can():
    result = observed("pendulum")
    witness = replace(result.certificate.witness, estimate_level=0.0)
    idle = replace(result.certificate, witness=witness, volume=2 * result.certificate.volume)
    attempts = [(result.design, each) for each in (result.certificate, idle, Certificate("deployed"))]
    assert best_of(attempts)[1] is best_of(attempts[::-1])[1] is result.certificate
    assert best_of(attempts[1:])[1] is idle
    snapshot = Snapshot(result.design, Levels(decay=0.1))
    small, large = Outcome(1.0, 0.0, False, snapshot), Outcome(2.0, 0.0, False, snapshot, unusable=True)
    assert small.beats(large, 1.1) and not large.beats(small)
