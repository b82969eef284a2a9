"""Prove controllers that ddneural did not make, and set each proved set beside its simulated settling set.

Run with: python benchmarks/policies.py [CASE ...] [--keep DIR] [--seed N]
PPO and SAC are trained first, which needs `pip install stable-baselines3 gymnasium`. A policy that is already
in --keep is not trained again. Every proof runs in a process of its own, with default settings.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from loops import cart_pole, states, timed
from policy_exports import TITLES, differences
from reporting import apart, breaches, figure, header, no_proof, note, peak_megabytes, row, whole
from scipy.stats import qmc

import ddneural
from ddneural.algebra import NUMPY, Array
from ddneural.sims import PLANTS, stress

Slope = Callable[[Array, Array], Array]
"""(x, u) → x', with one point a column."""


def gymnasium_pendulum(x: Array, u: Array) -> Array:
    return np.stack([x[1], 15 * np.sin(x[0]) + 3 * u[0]])


def pole_on_cart(x, u, library=np):
    sin, cos, inertia = library.sin(x[1]), library.cos(x[1]), 1 + 0.1 * library.sin(x[1]) ** 2
    cart = (u[0] + 0.1 * sin * (x[3] ** 2 - 9.81 * cos)) / inertia
    return library.stack([x[2], x[3], cart, 9.81 * sin - cos * cart])


def train_on_gymnasium(algorithm: str, steps: int, path: Path, seed: int) -> None:
    """Stable-Baselines3's default networks, exported as its guide says."""
    import stable_baselines3
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    class Deterministic(torch.nn.Module):
        def __init__(self, policy):
            super().__init__()
            self.policy = policy

        def forward(self, observation):
            return self.policy(observation, deterministic=True)

    settings = {
        "PPO": {"n_steps": 1024, "gamma": 0.9, "use_sde": True, "sde_sample_freq": 4},
        "SAC": {"gamma": 0.98},
    }[algorithm]
    environment = make_vec_env("Pendulum-v1", 4 if algorithm == "PPO" else 1, seed)
    model = getattr(stable_baselines3, algorithm)(
        "MlpPolicy", environment, learning_rate=1e-3, seed=seed, device="cpu", **settings
    ).learn(steps)
    note(f"{path.name}: mean return {evaluate_policy(model, environment, 20)[0]:.0f}")
    example = torch.zeros(1, *model.observation_space.shape)
    torch.onnx.export(Deterministic(model.policy), example, path, opset_version=17, dynamo=False)


def train_through_simulation(path: Path, seed: int) -> None:
    """A 64-64 tanh network for the cart-pole, by gradient descent on the cost of simulated runs."""
    import torch

    torch.manual_seed(seed)
    nn, reach = torch.nn, torch.tensor([[1.5], [0.6], [2.0], [2.0]])
    network = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    optimiser, rounds = torch.optim.Adam(network.parameters(), 3e-3), 600
    for k in range(rounds):
        optimiser.param_groups[0]["lr"] = 3e-3 * min(1, 2 * (1 - k / rounds))
        x, cost = reach * (2 * torch.rand(4, 128) - 1) * torch.rand(128).sqrt(), 0.0
        for _ in range(min(20 + k // 3, 100)):
            u = (30 * network(x.T).T).clamp(-30, 30)
            x = x + 0.04 * pole_on_cart(x + 0.02 * pole_on_cart(x, u, torch), u, torch)
            x = x.clamp(-20, 20)
            cost = cost + (x / reach).square().sum(0) + (u[0] / 10).square()
        optimiser.zero_grad()
        cost.log1p().mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    torch.onnx.export(network, torch.zeros(1, 4), path, opset_version=17, dynamo=False)


def train_by_imitation(activation: str, path: Path, seed: int) -> None:
    """A 32-32 network for the pendulum, fitted to a saturated linear law."""
    import torch

    torch.manual_seed(seed)
    nn, bend = torch.nn, getattr(torch.nn, activation)
    network = nn.Sequential(nn.Linear(3, 32), bend(), nn.Linear(32, 32), bend(), nn.Linear(32, 1))
    optimiser, rounds = torch.optim.Adam(network.parameters(), 1e-2), 2000
    for k in range(rounds):
        optimiser.param_groups[0]["lr"] = 1e-2 * (1 - k / rounds)
        th, w = torch.tensor([[1.5], [6.0]]) * (2 * torch.rand(2, 256) - 1) * torch.rand(256)
        u = network(torch.stack([th.cos(), th.sin(), w], 1))[:, 0]
        optimiser.zero_grad()
        (u + 2.5 * torch.tanh(5 * th + 1.2 * w)).square().mean().backward()
        optimiser.step()
    torch.onnx.export(network, torch.zeros(1, 3), path, opset_version=17, dynamo=False)


def pendulum(law: str, rate: float | None, path: Path) -> tuple:
    problem = {
        "states": states({"th": "w"}, th=1.5, w=6.0),
        "inputs": {"u": {"limits": (-2, 2)}},
        "model": {"equations": ["der(w) = 15*sin(th) + 3*u"]},
        "controller": {"onnx": str(path), "observations": ["cos(th)", "sin(th)", "w"], "laws": {"u": law}},
    }
    return timed(problem, rate) if rate else problem, None, gymnasium_pendulum


def balanced_pole(path: Path) -> tuple:
    return cart_pole() | {"controller": {"onnx": str(path), "laws": {"u": "30*action0"}}}, None, pole_on_cart


def clipped_lqr(_: None) -> tuple:
    from ddneural.synthesis.lqr import lqr

    plant = PLANTS["pendulum"]
    problem, logs = plant.problem(), plant.runs()
    (gain,) = lqr(problem, ddneural.identify(problem, logs).model)[0]
    law = " + ".join(f"{-k}*{name}" for k, name in zip(gain, problem.states, strict=True))
    table = {"controller": {"laws": {"torque": law}}}
    return problem.model_dump(mode="json") | table, logs, lambda x, u: np.stack(plant.equations(*x, *u))


TRAINERS = {
    "ppo": partial(train_on_gymnasium, "PPO", 100_000),
    "ppo-early": partial(train_on_gymnasium, "PPO", 4096),
    "sac": partial(train_on_gymnasium, "SAC", 8000),
    "cart-pole": train_through_simulation,
    **{name.lower(): partial(train_by_imitation, name) for name in ("SiLU", "GELU", "Mish")},
}
# The policy that each case needs, and its problem, logs and true plant.
CASES = {
    "clipped-lqr": (None, clipped_lqr),
    "ppo-early": ("ppo-early", partial(pendulum, "action0", None)),
    "ppo": ("ppo", partial(pendulum, "action0", None)),
    "ppo-20Hz": ("ppo", partial(pendulum, "action0", 20)),
    "sac": ("sac", partial(pendulum, "2*action0", None)),
    "sac-20Hz": ("sac", partial(pendulum, "2*action0", 20)),
    "cart-pole": ("cart-pole", balanced_pole),
    "silu": ("silu", partial(pendulum, "action0", None)),
    "mish": ("mish", partial(pendulum, "action0", None)),
    "gelu-20Hz": ("gelu", partial(pendulum, "action0", 20)),
}


def settling_volume(
    result: ddneural.Result, slope: Slope, seconds: float = 15.0, step: float = 0.01
) -> float:
    """Of the starts from which the true plant comes to the loop's rest, and never leaves the ranges."""
    problem, design = result.problem, result.design
    low, high = problem.ranges.T[..., None]
    x = low + (high - low) * qmc.Sobol(len(low), rng=0).random_base2(11 + len(low)).T
    total, settled = x.shape[1], 0
    hold = round(problem.deployment.period / step) if problem.deployment else 0
    for k in range(round(seconds / step)):
        if not hold or k % hold == 0:
            u = design.controller.evaluate(NUMPY, x)
        middle = x + step / 2 * slope(x, u)
        x = x + step * slope(middle, u if hold else design.controller.evaluate(NUMPY, middle))
        arrived = (np.abs(x - design.centre[:, None]) < 1e-3 * (high - low)).all(axis=0)
        going = ~arrived & ((low <= x) & (x <= high)).all(axis=0)
        x, u, settled = x[:, going], u[:, going], settled + arrived.sum()
        if not going.any():
            break
    return float(settled / total * np.prod(high - low))


def measure(name: str, path: Path | None, options: argparse.Namespace) -> tuple[list[str], list[str]]:
    """The cells on the proof, and those on the exports."""
    problem, logs, slope = CASES[name][1](path)
    out, started = options.keep / f"{name}-{options.seed}", time.process_time()
    result = ddneural.synthesize(problem, logs, out=out, time_limit=options.time_limit)
    certificate, costs = result.certificate, [whole(time.process_time() - started), whole(peak_megabytes())]
    if not certificate.certified:
        return [no_proof(name, certificate.reason), "", "", *costs, ""], []
    settles = settling_volume(result, slope)
    sizes = figure(certificate.volume), figure(settles), f"{figure(100 * certificate.volume / settles, 2)}%"
    broken = breaches(stress(result, out, slope, runs=options.runs)) if options.runs else ""
    return [*sizes, *costs, broken], differences(out, path, options.states) if path and options.states else []


def train(policy: str, path: Path, seed: int) -> None:
    import torch

    torch.set_num_threads(1)  # On a busy machine, the threads of so small a network only wait for each other.
    started = time.process_time()
    TRAINERS[policy](path, seed)
    note(f"{path.name}: trained in {time.process_time() - started:.0f} CPU s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0, help="of the policies' training")
    parser.add_argument("--runs", type=int, default=1000, help="simulated from the certified edge")
    parser.add_argument("--states", type=int, default=1_000_000, help="at which the exports are compared")
    parser.add_argument("--time-limit", type=float, help="seconds for each proof; by default none")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the policies and the results")
    options = parser.parse_args()
    header("Case", "Proved", "Settles", "Share", "CPU s", "MB", "Breaches")
    exports = {}
    with tempfile.TemporaryDirectory() as scratch:
        options.keep = (options.keep or Path(scratch)).resolve()
        options.keep.mkdir(parents=True, exist_ok=True)
        for name in options.names:
            policy = CASES[name][0]
            path = policy and options.keep / f"{policy}-{options.seed}.onnx"
            if path and not path.exists():
                apart(train, policy, path, options.seed)
            proof, exports[name] = apart(measure, name, path, options)
            row(f"`{name}`", *proof)
    header("Case", *TITLES)
    for name in filter(exports.get, exports):
        row(f"`{name}`", *exports[name])


if __name__ == "__main__":
    main()
