"""Each run keeps what its simulator remembers. The reference is always the simulator, used plainly."""

from dataclasses import replace

import control
import numpy as np
import pytest

import ddneural
from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.sims import PLANTS, Simulator, collect, compare, gymnasium_simulator, mujoco_simulator, stress
from ddneural.sims.closed_loop.loop import update_times
from ddneural.sims.plants.true_plant import true_plant

# ω' = −9 sin θ − 0.5 ω + 2u
XML = """<mujoco>{head}<option timestep="0.002" gravity="0 0 -9"/>
<worldbody><body><joint name="theta" axis="0 1 0" damping="0.5" {joint}/>
<inertial pos="0 0 -1" mass="1" diaginertia="1e-9 1e-9 1e-9"/></body></worldbody>
<actuator>{actuator}</actuator></mujoco>"""
DELAYED = '<motor joint="theta" gear="2" delay="{}" nsample="{}"/>'
MODELS = {
    "delay": {"actuator": DELAYED.format(0.002, 4)},
    "long delay": {"actuator": DELAYED.format(0.021, 16)},
    "interpolated": {"actuator": DELAYED.format(0.005, 8).replace("/>", ' interp="linear"/>')},
    "short history": {"actuator": DELAYED.format(0.02, 4)},
    "warm start": {
        "actuator": '<motor joint="theta" gear="2"/>',
        "joint": 'frictionloss="0.3"',
        "head": '<option iterations="1" solver="PGS"/>',
    },
    "sleep": {"actuator": DELAYED.format(0.002, 4), "head": '<option><flag sleep="enable"/></option>'},
}
PLUGIN = {
    "head": '<extension><plugin plugin="mujoco.pid"><instance name="pid"><config key="kp" value="4"/>'
    '<config key="slewmax" value="3"/></instance></plugin></extension>',
    "actuator": '<plugin joint="theta" plugin="mujoco.pid" instance="pid" actdim="1"/>',
}
TABLES = {
    "states": {
        "theta": {"range": [-1.5, 1.5], "rate": "omega"},
        "omega": {"range": [-6, 6], "library": ["omega", "sin(theta)", "u"]},
    },
    "inputs": {"u": {"limits": [-2, 2]}},
}
PENDULUM = parse_problem(TABLES)


@pytest.fixture
def mujoco():
    return pytest.importorskip("mujoco")


@pytest.fixture
def gymnasium():
    return pytest.importorskip("gymnasium")


def xml_of(mujoco, actuator, head="", joint=""):
    needs = {"delay=": "actuator_delay", "<pid": "actuator_ctrlnum", "sleep": "tree_sleep_policy"}
    for word, field in needs.items():
        if word in actuator + head and not hasattr(mujoco.MjModel, field):
            pytest.skip(f"this MuJoCo has no {field}")
    return XML.format(actuator=actuator, head=head, joint=joint)


def build(mujoco, **parts):
    return mujoco.MjModel.from_xml_string(xml_of(mujoco, **parts))


def roll_out(mujoco, model, start, policy, steps, repeats=1):
    data, states = mujoco.MjData(model), []
    data.qpos, data.qvel, data.act = start[0], start[1], start[2:]
    for k in range(steps):
        states.append(np.concatenate([data.qpos, data.qvel, data.act]))
        data.ctrl = policy(k, states[-1])
        mujoco.mj_step(model, data, nstep=repeats)
    return np.array(states)


def test_every_collected_run_has_its_own_warm_start(mujoco):
    model = build(mujoco, **MODELS["warm start"])
    for run in collect(model, PENDULUM, samples=500, period=0.004):
        plain = roll_out(mujoco, model, run.states[0], lambda k, x, u=run.inputs: u[k], len(run.states), 2)
        assert np.array_equal(run.states, plain)


@pytest.mark.parametrize("kind", ["delay", "long delay", "interpolated", "short history", "sleep"])
def test_logged_inputs_move_a_motor_without_delay_in_the_same_way(mujoco, kind):
    prompt = build(mujoco, actuator='<motor joint="theta" gear="2"/>')
    with pytest.warns(UserWarning, match=r"deployment\.delay must be at least"):
        runs = collect(build(mujoco, **MODELS[kind]), PENDULUM, samples=500)
    for run in runs:
        plain = roll_out(mujoco, prompt, run.states[0], lambda k, x, u=run.inputs: u[k], len(run.states))
        assert run.states == pytest.approx(plain, abs=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("kind", "period"), [("delay", None), ("long delay", 0.004)])
def test_a_delayed_motor_is_identified_with_its_gain(mujoco, kind, period):
    problem = parse_problem(TABLES | {"deployment": {"period": 0.002, "delay": 0.022}})
    logs = collect(build(mujoco, **MODELS[kind]), problem, samples=3000, period=period)
    model = ddneural.identify(PENDULUM, logs).model
    assert model(np.zeros((1, 2)), np.ones((1, 1)))[0, 1] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("stated", "added"), [(0.03, 0.008), (0.022, 0), (0.01, 0)])
def test_the_simulators_delay_is_not_counted_twice(mujoco, stated, added):
    problem = parse_problem(TABLES | {"deployment": {"period": 0.01, "delay": stated}})
    plant = true_plant(build(mujoco, **MODELS["long delay"]), problem)
    assert update_times(problem, plant).delay == pytest.approx(added)


def test_a_single_step_has_its_input_acting(mujoco):
    simulator = mujoco_simulator(build(mujoco, **MODELS["long delay"]))
    assert simulator.step(np.zeros(2), np.ones(1))[1] / 0.002 == pytest.approx(2, rel=0.01)


def test_simulate_agrees_with_plain_mujoco(mujoco, plant_result):
    result, model = plant_result(PLANTS["double-integrator"]), build(mujoco, **MODELS["long delay"])
    model.opt.timestep = 0.01
    starts = np.array([[0.3, 0.0], [-0.2, 0.4]])
    comparison = compare(result, plant=model, starts=starts)
    steps = np.round(comparison.time / 0.01).astype(int)
    for start, states in zip(starts, comparison.neural.states, strict=True):
        plain = roll_out(
            mujoco, model, start, lambda k, x: result.design.controller(x[None])[0], steps[-1] + 1
        )
        assert states == pytest.approx(plain[steps], abs=1e-9)


def test_a_plugin_that_reads_the_clock_agrees_with_plain_mujoco(mujoco):
    if not hasattr(mujoco, "MjSpec"):
        pytest.skip("this MuJoCo's PID plugin takes no actdim")
    model, starts = build(mujoco, **PLUGIN), np.array([[0.3, 0.0, 0.0], [-0.2, 0.4, 0.0]])
    step, states = mujoco_simulator(model).launch(2), starts
    for k in range(99):
        states = step(states, np.full((2, 1), np.sign(k - 20.5)), np.arange(2))
    plain = [roll_out(mujoco, model, start, lambda k, x: np.sign(k - 20.5), 100)[-1] for start in starts]
    assert np.array_equal(states, plain)


@pytest.mark.parametrize(("delay", "holds"), [(0.02, True), (1.0, False)])
def test_stress_feels_the_simulators_delay(scalar_result, delay, holds):
    """x' = x − 3x(t − delay) is stable up to a delay of 0.435 s."""

    def new_run():
        past = [0.0] * round(delay / 0.02)

        def step(x, u):
            past.append(u[0])
            return x + 0.02 * (x + past.pop(0))

        return step

    plant = Simulator("delayed", lambda x, u: x + 0.02 * (x + u), 0.02, ("x",), ("u",), new_run)
    assert stress(scalar_result(), plant=plant, runs=4).holds == holds


def test_an_actuator_with_three_inputs(mujoco):
    actuator = '<pid name="servo" joint="theta" input="pos vel ff" kp="3" kv="5"/><motor joint="theta"/>'
    simulator = mujoco_simulator(build(mujoco, actuator=actuator))
    assert simulator.inputs == ("servo_pos", "servo_vel", "servo_ff", "actuator1")
    gains = simulator.step_rows(np.zeros((4, 2)), np.eye(4))[:, 1] / 0.002
    assert gains == pytest.approx([3, 5, 1, 1], rel=0.02)
    with pytest.raises(InputError, match=r"has 4 inputs \(servo_pos, "):
        true_plant(simulator, PENDULUM)


def test_collecting_warns_of_inputs_that_the_simulator_clips(mujoco, gymnasium):
    with pytest.warns(UserWarning, match=r"inputs\.u\.limits go beyond the \[-1, 1\]"):
        collect(build(mujoco, actuator='<motor joint="theta" ctrlrange="-1 1"/>'), PENDULUM, samples=100)
    with pytest.warns(UserWarning, match=r"beyond the \[-2, 2\]"):
        collect(
            "gym:Pendulum-v1", parse_problem(TABLES | {"inputs": {"u": {"limits": [-3, 3]}}}), samples=100
        )


def pendulum_errors(run, torque):
    theta, omega = run.states.T
    return np.abs(np.diff(omega) - 0.05 * (15 * np.sin(theta) + 3 * torque)[:-1])


def test_autoreset_makes_no_jump(gymnasium):
    environment = gymnasium.wrappers.Autoreset(gymnasium.make("Pendulum-v1", max_episode_steps=7))
    runs = collect(environment, PENDULUM, samples=500)
    assert max(len(run.states) for run in runs) == 400
    assert max(pendulum_errors(run, run.inputs[:, 0]).max() for run in runs) < 1e-6
    environment.reset()
    assert [environment.step(np.zeros(1, "f"))[3] for _ in range(7)] == [False] * 6 + [True]


def test_a_wrappers_memory_belongs_to_one_run(gymnasium):
    class Late(gymnasium.ActionWrapper):
        def reset(self, **options):
            self.queue = [np.zeros(1, "f")]
            return super().reset(**options)

        def action(self, action):
            self.queue.append(action)
            return self.queue.pop(0)

    for run in collect(Late(gymnasium.make("Pendulum-v1")), PENDULUM, samples=300):
        assert pendulum_errors(run, np.append(0, run.inputs[:-1, 0])).max() < 1e-6


def test_a_repeated_action_lengthens_the_period(gymnasium):
    environment = gymnasium.wrappers.MaxAndSkipObservation(gymnasium.make("Pendulum-v1"), skip=3)
    assert gymnasium_simulator(environment).period == pytest.approx(0.15)


def test_what_cannot_be_copied_is_named(gymnasium):
    environment = gymnasium.make("Pendulum-v1")
    environment.unwrapped.link = (n for n in range(3))
    with pytest.warns(UserWarning, match="`link` cannot be copied"):
        gymnasium_simulator(environment)
    with pytest.raises(InputError, match="give a single one"):
        gymnasium_simulator(gymnasium.make_vec("Pendulum-v1", 2))


@pytest.mark.parametrize("kind", ["delay", "warm start"])
def test_gymnasiums_mujoco_keeps_its_memory_and_the_users_changes(gymnasium, mujoco, tmp_path, kind):
    (tmp_path / "rig.xml").write_text(
        xml_of(mujoco, **MODELS[kind]).replace("<motor", '<motor ctrlrange="-2 2"')
    )
    environment = gymnasium.make(
        "InvertedPendulum-v5", xml_file=str(tmp_path / "rig.xml"), disable_env_checker=True
    )
    model = environment.unwrapped.model
    model.dof_damping[:] = 1.5
    step = gymnasium_simulator(gymnasium.wrappers.Autoreset(environment)).launch(2)
    states = starts = np.array([[0.5, 0.0], [-0.3, 0.4]])  # far enough out to end an episode
    inputs = np.random.default_rng(0).integers(-2, 3, (50, 2, 1)).astype(float)
    for pair in inputs[:-1]:
        states = step(states, pair, np.arange(2))
    for i, start in enumerate(starts):
        plain = roll_out(mujoco, model, start, lambda k, x, i=i: inputs[k, i], 50, 2)
        assert states[i] == pytest.approx(plain[-1], abs=1e-9)


def test_a_gymnasium_blow_up_is_not_taken_for_rest(gymnasium, mujoco, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo logs its warnings in the working directory
    simulator = gymnasium_simulator("InvertedPendulum-v5")
    assert np.isnan(simulator.step(np.array([0, 0, 1e300, 0]), np.zeros(1))).all()
    assert np.isfinite(simulator.step(np.zeros(4), np.zeros(1))).all()


def test_python_controls_clock_runs_or_is_refused(scalar_result):
    problem = scalar_result().problem
    discrete = control.nlsys(lambda t, x, u, _: x + t, states=1, inputs=1, dt=0.5)
    step, state = true_plant(discrete, problem).launch(1), np.zeros((1, 1))
    for _ in range(4):
        state = step(state, np.zeros((1, 1)), np.arange(1))
    assert state.item() == 0 + 0.5 + 1 + 1.5
    with pytest.raises(InputError, match="changes with time"):
        true_plant(control.nlsys(lambda t, x, u, _: x + u + (t > 5), states=1, inputs=1), problem)


def test_the_table_says_what_lqrs_volume_is(scalar_result):
    comparison = compare(replace(scalar_result(), baseline=scalar_result()), starts=[[1.0]])
    assert "only what one V proves" in str(comparison)
    assert "only what one V proves" in comparison.to_json()["notes"][0]
