"""The sets of a chain, against a simulation that shares no code with the proof."""

import numpy as np
import pytest
from weak_pendulum import SMOOTH, pendulum, true_samples

import ddneural
from ddneural.budget import Budget
from ddneural.proof.manoeuvre.following import entry_margins, first_seen
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant
from ddneural.synthesis.manoeuvre.search import Search
from ddneural.synthesis.observer_design import with_observer

STEPPED = [
    "next(w) = w + 0.025*(15*sin(th) + 3*gain*u)",
    "next(th) = th + 0.025*(w + 0.025*(15*sin(th) + 3*gain*u))",
]
LOOPS = {
    "noise": pendulum(th={"noise": 0.005, "angle": True}, w={"noise": 0.02, "disturbance": 0.1}),
    "friction": pendulum(equations=[f"{SMOOTH} - 0.1/3*sign(w)"]),
    "delay": pendulum(deployment={"period": 0.05, "jitter": 0.0, "delay": 0.07}),
    "jitter": pendulum(deployment={"period": 0.05, "jitter": 0.0005}),
    "jitter and delay": pendulum(deployment={"period": 0.05, "jitter": 0.0003, "delay": 0.05}),
    "discrete": pendulum(
        th={"rate": None},
        equations=STEPPED,
        model={"step": 0.025},
        deployment={"period": 0.05, "delay": 0.025},
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_sets_hold_the_true_loop_and_are_not_far_wider(name):
    problem, rng = ddneural.load_problem(LOOPS[name]), np.random.default_rng(0)
    model = ddneural.identify(problem).model
    chain = next(
        Search(lqr_design(problem, model), PlannedPlant(problem, model, problem.start), Budget()).chains()
    )
    sets, starts = np.array(chain.sets), np.array([rng.choice(side, 400) for side in problem.start])
    samples = true_samples(problem, chain.law, starts, rng, friction=0.1 * (name == "friction"))
    assert ((sets[..., :1] <= samples) & (samples <= sets[..., 1:])).all()
    assert np.abs(samples[-1]).max() < 0.2
    assert (np.diff(sets)[..., 0].max(axis=0) < 8 * np.ptp(samples, axis=2).max(axis=0)).all()


def test_an_observer_that_predicts_widens_the_entry_by_the_wait_and_by_its_error():
    timing = {"period": 0.02, "jitter": 0.0, "delay": 0.02, "observer": True}
    problem = ddneural.load_problem(pendulum(w={"measured": False}, deployment=timing))
    model = with_observer(problem, ddneural.identify(problem).model)
    design = lqr_design(problem, model)
    assert design.loop.timing.lead == 0.02
    fastest = 0.05 + 0.02 * 3 * 1.05 * 2  # from the start's edge, under the largest torque
    assert fastest < first_seen(design)[1, 1] < fastest + 0.03
    assert (entry_margins(design)[0] > model.observer.error).all()
