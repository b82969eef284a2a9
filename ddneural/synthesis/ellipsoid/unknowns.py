"""The ellipsoid, the gain and the proof's multipliers, as one flat vector with no constraints."""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from ddneural.algebra import Array, Weights
from ddneural.proof.certificate import MatrixProof
from ddneural.proof.matrices.quadratic_form import Form, LoopForms, Signals
from ddneural.synthesis.ellipsoid.plant_samples import PlantSamples
from ddneural.synthesis.tensors import TorchAlgebra
from ddneural.system.design import Design
from ddneural.system.networks import Controller

_INSIDE = 0.9995  # keeps an inequality strict, so that it can be proved


def lift(values: Weights) -> torch.Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Guess:
    """V = ‖frame⁻¹ (x − x*)‖² with the guard level 1, and the saturation's argument gain · (x − x*)."""

    frame: torch.Tensor
    gain: torch.Tensor
    proof: MatrixProof

    def forms(self, signals: Signals) -> list[Form]:
        forms = LoopForms(lift, signals, self.proof, torch.linalg.inv(self.frame), self.gain)
        return (
            [forms.running(), forms.starting()]
            if signals.design.loop.timing.longest_delay
            else [forms.running()]
        )

    def start_up(self, delay: float) -> tuple[torch.Tensor, torch.Tensor]:
        """Whatever the input, U after the delay is at most the first times its start, plus the second."""
        exponent = delay * self.proof.start_rate
        mean = (1 + 4 * (exponent / 2).exp() + exponent.exp()) / 6
        return 1 + exponent * mean, delay * mean * self.proof.start_budgets.sum()

    def design(self, start: Design) -> Design:
        controller, root = start.controller, np.linalg.inv(self.frame.numpy()) / start.lyapunov.scaling.gain
        if isinstance(controller, Controller):
            law = replace(controller.network, linear=self.gain.numpy() / controller.scaling.gain)
            controller = replace(controller, network=law)
        return replace(
            start,
            controller=controller,
            lyapunov=replace(start.lyapunov, network=replace(start.lyapunov.network, linear=root)),
        )

    def stored_proof(self) -> MatrixProof:
        parts = {field.name: getattr(self.proof, field.name) for field in fields(self.proof)}
        for name, part in parts.items():
            if torch.is_tensor(part):
                parts[name] = part.numpy().copy() if part.ndim else float(part)
        return MatrixProof(**parts)


class Unknowns:
    """`frame` and `gain` are where the search starts. If they are `fixed`, it may only scale the ellipsoid.

    The user's own gain never moves.

    `least_rate` is the least rate of the matrix inequality, and `slowest_decay` that of LQR, both in 1/s.
    """

    def __init__(
        self,
        signals: Signals,
        samples: PlantSamples,
        frame: Array,
        gain: Array,
        least_rate: float,
        slowest_decay: float,
        fixed: bool,
    ) -> None:
        self._saturation, self._limited, self._cut = signals.law.saturation, signals.limited, samples.cut
        self._frame, self._gain, self._least_rate, self._fixed = lift(frame), lift(gain), least_rate, fixed
        (m, n), limited, span = gain.shape, signals.limited, signals.law.saturation.span
        self._fixed_gain = fixed or not isinstance(signals.design.controller, Controller)
        root, whitened = np.linalg.inv(frame), gain @ frame
        centre = samples.at(lift(frame), np.zeros((1, len(samples.cut))))[0][0].numpy()
        effects = np.linalg.norm(root @ centre[:, n:], axis=0) + 1e-9 * slowest_decay
        reaches = np.linalg.norm(whitened, axis=1) + 1e-3
        pulls = effects[:m] * span / reaches
        columns = np.concatenate([np.linalg.norm(frame, axis=1), span * reaches, np.ones(signals.pushes)])
        _, noisy, aged = signals.bounded
        noises = 0.01 * pulls[:noisy]
        if signals.window:
            noises = (effects[:m] * span) @ np.abs(signals.noise_effects(np.asarray, gain))
            noises = 0.1 * noises + 1e-6 * pulls.max()
        budgets = np.concatenate([0.1 * effects[m:], noises, 1e-4 * pulls[:aged]])
        starting = np.concatenate([effects[:m] * span, effects[m:]])[
            : (m + signals.pushes) * bool(signals.design.loop.timing.longest_delay)
        ]
        gains = signals.gains
        # Each weight starts where the energy that is taken in about equals what its release saves.
        misses = np.sqrt(np.einsum("ia,jab,ib,i->j", gain, gains.spreads, gain, (effects[:m] * span) ** 2))
        forces = np.sqrt(signals.past_energy(np.linalg.norm(frame, axis=1)) / gains.memory)
        parts = {
            "observer_weights": np.log(forces / (misses + 1e-6 * misses.max(initial=0.0) + 1e-12)),
            "shape": np.zeros(1 if fixed else n * (n + 1) // 2),
            "gain": whitened[: 0 if self._fixed_gain else m],
            "fallback": whitened[limited] / reaches[limited, None],
            "knees": np.log(reaches[limited].clip(0.3, 2)),
            "sector_weights": np.log(np.outer((1.0, 3.0), pulls[limited])),
            "balances": np.log(columns / np.linalg.norm(root, axis=0)[:, None]),
            "budgets": np.log(budgets),
            "staleness_weights": np.log(10 * pulls[:aged]),
            "start_budgets": np.log(starting),
            "rates": np.log([0.3 * slowest_decay, starting.sum() + slowest_decay]),
        }
        # Only an entry of J that is not known exactly needs a balance of its own.
        self._balances, self._varying = lift(parts["balances"]), torch.as_tensor(samples.plant.varying)
        parts["balances"] = parts["balances"][samples.plant.varying]
        self._shapes = {name: part.shape for name, part in parts.items()}
        self.start = np.concatenate([part.ravel() for part in parts.values()])

    def guess(self, vector: torch.Tensor) -> Guess:
        pieces = vector.split([int(np.prod(shape)) for shape in self._shapes.values()])  # type: ignore[no-untyped-call]
        parts = {
            name: piece.view(shape) for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
        }
        if self._fixed:
            frame = self._frame * parts["shape"].exp()
        else:
            change = torch.zeros_like(self._frame).index_put(
                tuple(torch.tril_indices(*self._frame.shape)), parts["shape"]
            )
            frame = self._frame @ (change.tril(-1) + change.diagonal().exp().diag())
        root, knees = torch.linalg.inv(frame), parts["knees"].exp()
        rooms = self._rooms(knees)
        lengths = torch.linalg.norm(parts["fallback"], dim=1, keepdim=True) + 1e-12
        rates = parts["rates"].exp()
        proof = MatrixProof(
            rate=self._least_rate + (rates[0] if len(parts["budgets"]) else 0 * rates[0]),
            cut=self._cut,
            balances=self._balances.masked_scatter(self._varying, parts["balances"]).exp(),
            slopes=rooms / knees,
            rooms=rooms,
            fallback=_INSIDE * rooms[:, None] * (lengths.sin() / lengths * parts["fallback"]) @ root,
            start_rate=rates[1] * bool(len(parts["start_budgets"])),
            observer_weights=parts["observer_weights"].exp() if len(parts["observer_weights"]) else None,
            **{
                name: parts[name].exp()
                for name in ("sector_weights", "budgets", "staleness_weights", "start_budgets")
            },
        )
        return Guess(frame, self._gain if self._fixed_gain else parts["gain"] @ root, proof)

    def _rooms(self, knees: torch.Tensor) -> torch.Tensor:
        """What the saturation gives on its weaker side."""
        arguments = lift(np.eye(len(self._gain))[:, self._limited]) @ knees[:, None] * lift((1.0, -1.0))
        given = self._saturation.deviation(TorchAlgebra(), arguments).abs().amin(dim=1)
        return _INSIDE * lift(given / lift(self._saturation.span))[self._limited]
