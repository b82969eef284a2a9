"""Runs of plants that are written out by hand, from the edge, with the worst errors and timing."""

import numpy as np
import pytest
from proved_designs import proved
from scipy.integrate import solve_ivp

RUNS = 64


def runaway(disturbance):
    return lambda state, u, signs: state + u + disturbance * signs[0]


def arm(force):
    def velocity(state, u, signs):
        x, v = state
        push = np.sin(x) + u - 0.02 * np.tanh(v / 3e-3) + force * signs[0]
        return np.array([v, push / (1 + 0.05 * signs[1] + 0.2 * np.cos(x))])

    return velocity


def interval(state, u, signs):
    return ((0.75 + 0.25 * signs[1]) * state + state**2 + u) / (1 + 0.2 * signs[2])


def edge(design, level, random):
    """States on the edge of the certified set, one a column. V is quadratic and the ranges are ±1."""
    rays = random.standard_normal((RUNS, len(design.model.states)))
    rays *= np.minimum(np.sqrt(level / design.lyapunov(rays)), 1 / np.abs(rays).max(axis=1))[:, None]
    return rays.T


def extremes(random, *shape):
    """Signs along the first axis. Half of the runs keep theirs, and a quarter alternate."""
    signs = random.choice([-1.0, 1.0], (*shape, RUNS))
    signs[..., : RUNS * 3 // 4] = signs[:1, ..., : RUNS * 3 // 4]
    signs[1::2, ..., RUNS // 2 : RUNS * 3 // 4] *= -1
    return signs


def assert_claim(design, witness, path):
    """`path` has the axes time, state and run."""
    path = np.asarray(path)
    assert np.abs(path).max() <= 1 + 1e-12
    last = np.hstack(path[-len(path) // 10 :])
    assert design.lyapunov(last.T).max() <= (witness.inner_level or 1e-6)
    if witness.final_error is not None:
        assert (np.abs(last).max(axis=1) <= witness.final_error).all()


@pytest.mark.parametrize(("case", "velocity"), [("interval", interval), ("arm", arm(0.02))])
def test_no_run_breaks_a_continuous_claim(case, velocity):
    (design, witness), random = proved(case), np.random.default_rng(0)
    start, signs = edge(design, witness.level, random), random.choice([-1.0, 1.0], (3, RUNS))

    def closed(_, flat):
        state = flat.reshape(start.shape)
        return velocity(state, design.controller(state.T)[:, 0], signs).ravel()

    path = solve_ivp(closed, (0, 15), start.ravel(), rtol=1e-6, atol=1e-8).y
    assert_claim(design, witness, path.T.reshape(-1, *start.shape))


@pytest.mark.parametrize(
    ("case", "velocity", "seconds"),
    [
        ("lagging", runaway(0.0), 4),
        ("held", runaway(0.0), 12),
        ("jittered", runaway(0.02), 8),
        ("delayed", runaway(0.02), 6),
        ("queued", runaway(0.0), 5),
        ("held arm", arm(0.0), 9),
    ],
)
def test_no_run_breaks_a_sampled_claim(case, velocity, seconds):
    (design, witness), random = proved(case), np.random.default_rng(0)
    timing, runs = design.problem.deployment, np.arange(RUNS)
    count, jitter = round(seconds / timing.period), timing.jitter or 0.0
    intervals = timing.period + jitter * extremes(random, count)
    samples = np.cumsum(intervals, axis=0) - intervals[0]
    delays = np.maximum(timing.delay + jitter * extremes(random, count), 0) + (
        design.problem.inputs["u"].lag or 0
    )
    times = np.vstack([samples, samples + delays])
    order = np.argsort(times, axis=0, kind="stable")
    noise = np.array([[state.noise or 0.0] for state in design.problem.states.values()])
    errors, pushes = extremes(random, 2 * count, len(noise)), extremes(random, 2 * count)
    state, parameters = edge(design, witness.level, random), random.choice([-1.0, 1.0], RUNS)
    u, commands, path = 3 * np.sign(state[-1]), np.zeros((count, RUNS)), [state]
    for k in range(2 * count - 4):  # each run's next event is a sample or an update
        event, span = order[k], times[order[k + 1], runs] - times[order[k], runs]
        answer = design.controller((state + noise * errors[k]).T)[:, 0].astype(np.float32)
        commands[event % count, runs] = np.where(event < count, answer, commands[event % count, runs])
        u = np.where(event < count, u, commands[event % count, runs])

        def scaled(_, flat, u=u, span=span, signs=(pushes[k], parameters)):
            return (span * velocity(flat.reshape(-1, RUNS), u, signs)).ravel()

        found = solve_ivp(scaled, (0, 1), state.ravel(), t_eval=[0.25, 0.5, 0.75, 1], rtol=1e-7, atol=1e-10).y
        path += list(found.T.reshape(4, -1, RUNS))
        state = path[-1]
    assert_claim(design, witness, path)


@pytest.mark.parametrize(
    ("case", "following", "noise", "period", "delay"),
    [
        ("discrete", lambda x, u, _: 1.2 * x + 0.2 * u + 0.1 * x**2, 0.0, 1, 0),
        ("discrete noisy", lambda x, u, sign: 1.2 * x + 0.2 * u + 0.1 * x**2 + 0.02 * sign, 0.005, 1, 0),
        ("discrete delayed", lambda x, u, sign: 1.05 * x + 0.05 * u + 0.002 * sign, 0.0, 2, 1),
    ],
)
def test_no_run_breaks_a_discrete_claim(case, following, noise, period, delay):
    (design, witness), random = proved(case), np.random.default_rng(0)
    path, updates = [edge(design, witness.level, random)], {}
    u = 3 * np.sign(path[0])
    for k, (error, push) in enumerate(extremes(random, 200, 2)):
        if k % period == 0:
            updates[k + delay] = design.controller((path[-1] + noise * error).T).T
        u = updates.get(k, u)
        path.append(following(path[-1], u, push))
    assert_claim(design, witness, path)
