"""Robot files and problems for tests, and MuJoCo as the reference for their motion."""

from pathlib import Path

import casadi
import numpy as np

from ddneural.adapters.robots import with_robot_equations
from ddneural.export.symbolic import CASADI
from ddneural.problem import parse_problem
from ddneural.system.equations import build_model

ACROBOT = Path(__file__).parents[2] / "benchmarks" / "acrobot.urdf"


def robot_tables(path, joints, driven=None, limits=(-5, 5)):
    """Positions q0, q1, ..., then speeds v0, v1, ..., and the inputs u0, u1, ..."""
    positions = {f"q{i}": {"range": [-1, 1], "rate": f"v{i}", "joint": j} for i, j in enumerate(joints)}
    return {
        "states": positions | {f"v{i}": {"range": [-5, 5]} for i in range(len(joints))},
        "inputs": {f"u{i}": {"joint": j, "limits": limits} for i, j in enumerate(driven or joints)},
        "model": {"robot": str(path)},
    }


def converted(tables, runs=()):
    return with_robot_equations(parse_problem(tables), runs)


def rate_function(problem, **values):
    """(x, u) -> x' through CasADi, at the guesses, with the model's shift to the equilibrium undone."""
    values = {name: value.guess for name, value in problem.parameters.items()} | values
    model = build_model(problem, values, np.zeros(len(problem.inputs)))
    state, control = casadi.SX.sym("x", len(problem.states)), casadi.SX.sym("u", len(problem.inputs))
    terms, mass = model.sides(CASADI, state, control)
    forces = terms + model.resting_terms(CASADI)
    rate = forces if mass is None else mass.solve(forces, len(problem.states))
    function = casadi.Function("rate", [state, control], [rate])
    return lambda x, u: np.array(function(x, u)).ravel()


def mujoco_rate(model, joints, state, control=(), forces=0.0):
    """MuJoCo softens joint friction, so its full size is applied here as a force."""
    import mujoco

    order, size = [model.joint(name).id for name in joints], len(joints)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    data = mujoco.MjData(model)
    data.qpos[order], data.qvel[order], data.ctrl = state[:size], state[size:], control
    data.qfrc_applied[order] = forces - model.dof_frictionloss[order] * np.sign(state[size:])
    mujoco.mj_forward(model, data)
    return np.r_[state[size:], data.qacc[order]]


def words(values):
    return " ".join(repr(float(value)) for value in np.atleast_1d(values))


def random_urdf(random, size, chain=False):
    """Tilted axes and offset inertias, with a fixed link between any two that move."""
    parts = ['<link name="link0"/>']

    def origin():
        return f'<origin xyz="{words(random.normal(0, 0.3, 3))}" rpy="{words(random.uniform(-3, 3, 3))}"/>'

    def add(name, kind, parent, child):
        a, b, c = random.uniform(0.03, 0.05, 3)
        parts.append(
            f'<link name="{child}"><inertial>{origin()}<mass value="{random.uniform(0.5, 2)}"/>'
            f'<inertia ixx="{a}" iyy="{b}" izz="{c}" ixy="1e-3" ixz="-2e-3" iyz="3e-3"/></inertial></link>\n'
            f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>{origin()}'
            f'<axis xyz="{words(random.normal(size=3))}"/>'
            '<limit lower="-9" upper="9" effort="9" velocity="9"/>'
            f'<dynamics damping="{random.uniform(0, 1)}" friction="{random.uniform(0, 1)}"/></joint>'
        )

    for i in range(size):
        kind = "revolute" if chain else random.choice(["revolute", "continuous", "prismatic"])
        add(f"j{i}", kind, f"link{i if chain else random.integers(max(i - 1, 0), i + 1)}", f"moved{i}")
        add(f"weld{i}", "fixed", f"moved{i}", f"link{i + 1}")
    return '<robot name="random">\n' + "\n".join(parts) + "\n</robot>"


def serial_urdf(size, axes=("0 0 1", "0 1 0", "1 0 0")):
    """An arm whose hinges take these axes in turn."""
    parts = ['<link name="link0"/>']
    for i in range(size):
        parts.append(
            f'<link name="link{i + 1}"><inertial><origin xyz="0.02 0.01 0.1"/>'
            f'<mass value="{2 / (1 + i / 4)}"/>'
            '<inertia ixx="0.02" iyy="0.03" izz="0.015" ixy="0.001" ixz="0" iyz="0"/></inertial></link>\n'
            f'<joint name="j{i}" type="continuous"><parent link="link{i}"/><child link="link{i + 1}"/>'
            f'<origin xyz="0.03 0 0.2"/><axis xyz="{axes[i % len(axes)]}"/><dynamics damping="0.1"/></joint>'
        )
    return '<robot name="arm">\n' + "\n".join(parts) + "\n</robot>"


def random_mjcf(random, size):
    """Bodies with none, one or two joints, which are offset and have rotors, springs, gears and servos."""
    left = list(range(size))

    def placed():
        return f'pos="{words(random.normal(0, 0.3, 3))}" euler="{words(random.uniform(-180, 180, 3))}"'

    def body():
        text = f'<body {placed()}><geom type="box" size="{words(random.uniform(0.03, 0.1, 3))}" {placed()}/>'
        for _ in range(min(len(left), random.choice([0, 1, 1, 1, 2]))):
            keys = ("armature", "damping", "frictionloss", "stiffness", "ref", "springref")
            text += (
                f'\n<joint name="j{left.pop(0)}" type="{random.choice(["hinge", "hinge", "slide"])}" '
                f'axis="{words(random.normal(size=3))}" pos="{words(random.normal(0, 0.2, 3))}" '
                + " ".join(f'{key}="{random.uniform(0.01, 0.5)}"' for key in keys)
                + "/>"
            )
        while left and random.random() < 0.75:
            text += body()
        return text + f'<geom type="capsule" size="0.03 0.1" {placed()}/></body>\n'

    bodies = ""
    while left:
        bodies += body()
    kinds = ("motor", 'position kp="3" kv="0.2"', 'general gainprm="2" biastype="affine" biasprm="1 -2 -1"')
    motors = "".join(
        f'<{random.choice(kinds)} joint="j{i}" gear="{random.normal(0, 2)}"/>' for i in range(size)
    )
    return (
        f'<mujoco><option gravity="{words(random.normal(0, 6, 3))}"/><default><geom density="700"/></default>'
        f"<worldbody>{bodies}</worldbody><actuator>{motors}</actuator></mujoco>"
    )
