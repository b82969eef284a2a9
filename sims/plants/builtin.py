"""The built-in plants. Their equations are plain NumPy, so they can judge the term language."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Deployment, Input, State
from ddneural.sims.plants.plant import Plant

__all__ = ["PLANTS", "Plant"]

GRAVITY = 9.81


def _state(half_width: float, *library: str, rate: str | None = None, at: float = 0.0) -> State:
    return State(range=(at - half_width, at + half_width), equilibrium=at, rate=rate, library=library or None)


def _input(limit: float, equilibrium: float = 0.0) -> Input:
    return Input(limits=(-limit, limit), equilibrium=equilibrium)


def _pendulum(
    description: str,
    mass: float,
    length: float,
    friction: float,
    box: tuple[float, float],
    limit: float,
    period: float,
    excitation: float | None = None,
) -> Plant:
    def equations(theta: Array, omega: Array, torque: Array) -> list[Array]:
        return [omega, GRAVITY / length * np.sin(theta) + (torque - friction * omega) / (mass * length**2)]

    states = {"theta": _state(box[0], rate="omega"), "omega": _state(box[1], "omega", "sin(theta)", "torque")}
    return Plant(description, equations, states, {"torque": _input(limit)}, period, excitation)


def _servo() -> Plant:
    def equations(theta: Array, omega: Array, u: Array) -> list[Array]:
        return [omega, 19.62 * np.sin(theta) - 13.33 * omega + 26.67 * u]

    states = {
        "theta": State(range=(-2, 2), rate="omega", set_points=(-1.2, 1.2)),
        "omega": _state(6, "omega", "sin(theta)", "u"),
    }
    inputs = {"u": Input(limits=(-1, 1), equilibrium=0.0, bias=0.15, slew=20)}
    description = "A servo that holds its arm at any set point, under an unknown load"
    return Plant(description, equations, states, inputs, 0.002, deployment=Deployment(period=0.02, jitter=0))


def _swing_up() -> Plant:
    def equations(theta: Array, omega: Array, torque: Array) -> list[Array]:
        return [omega, 15 * np.sin(theta) + 3 * torque]

    states = {
        "theta": State(range=(-7.5, 7.5), rate="omega", start=(3.09, 3.2)),
        "omega": State(range=(-10, 10), library=("sin(theta)", "torque"), start=(-0.05, 0.05)),
    }
    description, loop = (
        "A hanging pendulum whose motor is too weak to lift it",
        Deployment(period=0.05, jitter=0),
    )
    return Plant(
        description, equations, states, {"torque": _input(2)}, 0.005, deployment=loop, manoeuvre=True
    )


def _lorenz() -> Plant:
    def equations(x1: Array, x2: Array, x3: Array, u: Array) -> list[Array]:
        return [10 * (x2 - x1), 28 * x1 - x2 - x1 * x3 + u, x1 * x2 - 8 / 3 * x3]

    states = {
        "x1": _state(1, "x1", "x2"),
        "x2": _state(1, "x1", "x2", "x1*x3", "u"),
        "x3": _state(1, "x3", "x1*x2"),
    }
    return Plant("The Lorenz system, held at its origin", equations, states, {"u": _input(100)}, 0.001, 20)


def _levitator() -> Plant:
    resistance, mass, coil, height = 2.52, 0.0844, 6.4042e-5, 0.007
    rest_flux = math.sqrt(2 * coil * mass * GRAVITY)
    rest_voltage = resistance * height * rest_flux / coil

    def equations(flux: Array, gap: Array, momentum: Array, voltage: Array) -> list[Array]:
        return [
            voltage - resistance / coil * flux * gap,
            momentum / mass,
            mass * GRAVITY - flux**2 / (2 * coil),
        ]

    states = {
        "flux": _state(0.0015, "flux*gap", "voltage", at=rest_flux),
        "gap": _state(0.0015, "momentum", at=height),
        "momentum": _state(0.008, "flux**2", "1"),
    }
    inputs = {"voltage": Input(limits=(rest_voltage - 2, rest_voltage + 2), equilibrium=rest_voltage)}
    return Plant("An iron ball held 7 mm below an electromagnet", equations, states, inputs, 5e-5)


def _van_der_pol() -> Plant:
    def equations(x1: Array, x2: Array, u: Array) -> list[Array]:
        return [x2, -x1 + (1 - x1**2) * x2 + u]

    states = {"x1": _state(4.8, rate="x2"), "x2": _state(10.8, "x1", "x2", "x1**2*x2", "u")}
    return Plant("The Van der Pol oscillator", equations, states, {"u": _input(1)}, 0.004)


def _double_integrator() -> Plant:
    states = {"x1": _state(26.4, rate="x2"), "x2": _state(9.6, "u")}
    return Plant("A double integrator", lambda x1, x2, u: [x2, u], states, {"u": _input(1)}, 0.02)


def _path_tracking(limit: float) -> Plant:
    def equations(offset: Array, theta: Array, steering: Array) -> list[Array]:
        return [2 * np.sin(theta), 2 * steering - np.cos(theta) / (5 - np.sin(theta))]

    states = {
        "offset": _state(10, "sin(theta)"),
        "theta": _state(10, "steering", "cos(theta)/(5 - sin(theta))"),
    }
    description = f"A vehicle that follows a circle, steering within {limit}"
    return Plant(description, equations, states, {"steering": _input(limit, 0.1)}, 0.02)


def _cart_pole() -> Plant:
    def equations(position: Array, theta: Array, velocity: Array, omega: Array, force: Array) -> list[Array]:
        sin, cos = np.sin(theta), np.cos(theta)
        mass = 1 + 0.1 * sin**2
        cart = (force + 0.1 * sin * (omega**2 - GRAVITY * cos)) / mass
        pole = (-force * cos - 0.1 * omega**2 * sin * cos + 1.1 * GRAVITY * sin) / mass
        return [velocity, omega, cart, pole]

    def over_mass(*terms: str) -> list[str]:
        return [f"{term}/(1 + 0.1*sin(theta)**2)" for term in terms]

    states = {
        "position": _state(3.6, rate="velocity"),
        "theta": _state(2.4, rate="omega"),
        "velocity": _state(12, *over_mass("force", "omega**2*sin(theta)", "sin(theta)*cos(theta)")),
        "omega": _state(12, *over_mass("force*cos(theta)", "omega**2*sin(theta)*cos(theta)", "sin(theta)")),
    }
    return Plant("A pole balanced on a cart", equations, states, {"force": _input(30)}, 0.002)


def _quadrotor() -> Plant:
    mass, arm, inertia = 0.486, 0.25, 0.00383

    def equations(
        x: Array, z: Array, theta: Array, vx: Array, vz: Array, omega: Array, u1: Array, u2: Array
    ) -> list[Array]:
        lift = (u1 + u2) / mass
        return [
            vx,
            vz,
            omega,
            -lift * np.sin(theta),
            lift * np.cos(theta) - GRAVITY,
            arm * (u1 - u2) / inertia,
        ]

    states = {
        "x": _state(0.75, rate="vx"),
        "z": _state(0.75, rate="vz"),
        "theta": _state(1.57, rate="omega"),
        "vx": _state(4, "(u1 + u2)*sin(theta)"),
        "vz": _state(4, "(u1 + u2)*cos(theta)", "1"),
        "omega": _state(3, "u1 - u2"),
    }
    rotor = Input(limits=(0, 5.9596), equilibrium=mass * GRAVITY / 2)
    return Plant("A planar quadrotor in hover", equations, states, {"u1": rotor, "u2": rotor}, 0.0005, 1.5)


def _satellite() -> Plant:
    def equations(w1: Array, w2: Array, w3: Array, torque1: Array, torque2: Array) -> list[Array]:
        """Euler's equations with the inertias 1, 2 and 3 kg m²."""
        return [torque1 - w2 * w3, w3 * w1 + torque2 / 2, -w1 * w2 / 3]

    states = {
        "w1": _state(1.5, "w2*w3", "torque1"),
        "w2": _state(1.5, "w1*w3", "torque2", at=2),
        "w3": _state(1, "w1*w2"),
    }
    inputs = {"torque1": _input(2), "torque2": _input(2)}
    return Plant("A rigid body spun about its unstable middle axis", equations, states, inputs, 0.005)


def _reactor() -> Plant:
    dilution, heating, cooling = 1 / 60, 5e4 / 239, 500 / 239 / 60
    feed_temperature = rest_temperature = 350.0

    def reaction(temperature: Array) -> Array:
        return 1.2e9 * np.exp(-8750 / temperature)

    def equations(concentration: Array, temperature: Array, coolant: Array) -> list[Array]:
        consumed = reaction(temperature) * concentration
        heat = dilution * (feed_temperature - temperature) + cooling * (coolant - temperature)
        return [dilution * (1 - concentration) - consumed, heat + heating * consumed]

    rest_reaction = float(reaction(np.array(rest_temperature)))
    rest = dilution / (dilution + rest_reaction)
    rest_coolant = rest_temperature - heating * rest_reaction * rest / cooling
    arrhenius = "concentration*exp(25 - 8750/temperature)"
    states = {
        "concentration": State(range=(0.3, 0.65), equilibrium=rest, library=("1 - concentration", arrhenius)),
        "temperature": State(
            range=(335, 360), equilibrium=rest_temperature, library=("1", "temperature", "coolant", arrhenius)
        ),
    }
    inputs = {"coolant": Input(limits=(270, 315), equilibrium=rest_coolant)}
    return Plant("An exothermic stirred tank at its unstable steady state", equations, states, inputs, 0.1)


def _boost_converter() -> Plant:
    inductance, capacitance, load, supply = 1e-3, 220e-6, 20.0, 12.0

    def equations(current: Array, voltage: Array, duty: Array) -> list[Array]:
        return [
            (supply - (1 - duty) * voltage) / inductance,
            ((1 - duty) * current - voltage / load) / capacitance,
        ]

    states = {
        "current": State(range=(0.5, 5), equilibrium=2.4, library=("1", "(1 - duty)*voltage")),
        "voltage": State(range=(18, 30), equilibrium=24, library=("voltage", "(1 - duty)*current")),
    }
    inputs = {"duty": Input(limits=(0.1, 0.85), equilibrium=0.5)}
    return Plant("An averaged boost converter, 12 V to 24 V", equations, states, inputs, 5e-6)


PLANTS: dict[str, Plant] = {
    "pendulum": _pendulum("An inverted pendulum", 0.1, 2.0, 0.01, (3.14, 2), 20, 0.005, excitation=2),
    "servo": _servo(),
    "swing-up": _swing_up(),
    "lorenz": _lorenz(),
    "levitator": _levitator(),
    "van-der-pol": _van_der_pol(),
    "double-integrator": _double_integrator(),
    "pendulum-strong": _pendulum("A pendulum with a strong motor", 0.15, 0.5, 0.1, (20, 100), 6, 0.001),
    "pendulum-weak": _pendulum("A pendulum with a weak motor", 0.15, 0.5, 0.1, (19.2, 64.8), 0.75, 0.001),
    "path-tracking-strong": _path_tracking(0.84),
    "path-tracking-weak": _path_tracking(0.5),
    "cart-pole": _cart_pole(),
    "quadrotor": _quadrotor(),
    "satellite": _satellite(),
    "reactor": _reactor(),
    "boost-converter": _boost_converter(),
}
