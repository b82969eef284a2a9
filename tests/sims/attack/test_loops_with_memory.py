"""The stress test of a controller with memory passes a true claim, and finds each kind of false one."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from memory_results import COMMAND, servo

from ddneural.sims import stress
from ddneural.sims.attack.refutation import refutation
from ddneural.sims.attack.targets import ExtremePlants
from ddneural.sims.attack.true_rests import TrueRests
from ddneural.sims.closed_loop.linearised import LinearisedLoop
from ddneural.sims.initial_states import hand_overs, may_take_over
from ddneural.synthesis.observer_design import with_observer
from ddneural.system.own_law import OwnLaw


def causes(result, **options):
    return {breach.cause for breach in stress(result, runs=24, **options).breaches}


def with_law(result, kind):
    return replace(result, design=replace(result.design, law=kind(**vars(result.design.law))))


@pytest.mark.parametrize("plant", [None, "servo"])
def test_a_true_claim_holds_and_every_run_settles(plant):
    report = stress(servo(), plant=plant, runs=24)
    assert report.holds and report.settled == 24, report


def test_the_attack_runs_the_exported_files():
    assert refutation(servo()) is None
    assert "th did not stay within the final error" in refutation(servo(integral="0*i"))


def test_an_observer_hands_over_to_the_law():
    result = servo(w={"measured": False}, deployment={"period": 0.02, "jitter": 0, "observer": True})
    model = with_observer(result.problem, result.model)
    witness = replace(result.certificate.witness, estimate_level=0.5, final_error=np.array([0.05, 0.1]))
    certificate, design = replace(result.certificate, witness=witness), replace(result.design, model=model)
    report = stress(replace(result, model=model, design=design, certificate=certificate), runs=24)
    assert report.engaged >= 8 and report.settled == report.engaged, str(report)
    assert all("estimate" in breach.cause for breach in report.breaches)


def test_a_law_without_integral_action_stops_short_under_the_bias():
    assert causes(servo(integral="0*i")) == {"th did not stay within the final error of its true rest"}


def test_windup_under_jumping_set_points_leaves_the_ranges():
    result = servo(integral="i + 0.06*(th_set_point - th)", th={"range": [-1.3, 1.3]})
    assert "it left the ranges" in causes(result)


def test_a_law_that_ignores_the_slew_is_found():
    @dataclass(frozen=True, eq=False)
    class Abrupt(OwnLaw):
        def update(self, algebra, given, limit):
            return super().update(algebra, given, lambda command: np.clip(command, -1, 1))

    assert causes(with_law(servo(), Abrupt)) == {"the input changed faster than its slew"}


def test_a_law_that_learns_the_bias_only_once_is_found_by_its_step():
    @dataclass(frozen=True, eq=False)
    class Frozen(OwnLaw):
        memory_size = 2

        def update(self, algebra, given, limit):
            actions, (integral,) = super().update(algebra, given, limit)
            calm = np.abs(given.obs[0] - given.set_points[0]) < 1e-5
            count = np.where(given.memory[1] > 50, 51, (given.memory[1] + 1) * calm)
            frozen = (count > 50) & (np.abs(given.set_points[0]) > 0)  # but not where it is linearised
            return actions, np.array([np.where(frozen, given.memory[0], integral), count])

    report = stress(with_law(servo(), Frozen), runs=24)
    assert report.breaches and all("final error" in breach.cause for breach in report.breaches)


def test_the_worst_signs_reach_the_peak_of_the_linearised_loop():
    result = servo(th={"noise": 0.002})
    peak = 0.002 * np.abs(LinearisedLoop.of(result.design, result.model, 0.02).impulses(500)[:, 0, 0]).sum()
    assert peak > 2 * 0.002  # so constant errors would not do
    loose, tight = (servo(th={"noise": 0.002}, final_error=(share * peak, 1.0)) for share in (1.05, 0.9))
    assert not causes(loose) and causes(tight)


def test_the_true_rest_is_that_of_the_closed_form():
    result, random = servo(), np.random.default_rng(0)
    asked, bias = random.uniform(-1.2, 1.2, (8, 1)), random.uniform(-0.15, 0.15, (8, 1))
    rests = TrueRests(result.problem, ExtremePlants(result, 8, random).rates, np.zeros(3), np.ones(3))
    expected = np.hstack([asked, 0 * asked, -19.62 / 26.67 * np.sin(asked) - bias])
    assert rests.solve(asked, bias, np.zeros((8, 3)), np.ones(3)) == pytest.approx(expected, abs=1e-9)


def test_runs_start_only_where_the_law_takes_over_and_reach_its_edge():
    @dataclass(frozen=True, eq=False)
    class Choosy(OwnLaw):
        def takes_over(self, algebra, obs, last_actions):
            return last_actions + obs[:1], np.array([[-0.1, 0.1]])

    result = with_law(servo(COMMAND), Choosy)
    states, last = hand_overs(
        result, lambda *pair: may_take_over(result, *pair), 60, np.random.default_rng(0)
    )
    assert 0.0999 < np.abs(last + states[:, :1]).max() <= 0.1
    assert 0.999 < result.design.lyapunov(states).max() <= 1
