"""The problem: which signals, where the equilibrium is, what the limits are."""

from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ddneural.algebra import Array

Scope = Literal["nominal", "robust", "deployed"]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Data(Table):
    logs: tuple[str, ...] = ()
    time: str | None = None
    period: float | None = Field(None, gt=0)
    run: str | None = None
    input_interpolation: Literal["hold", "linear"] = "hold"


class Signal(Table):
    column: str | None = None
    scale: float = 1.0
    offset: float = 0.0


class State(Signal):
    range: tuple[float, float]
    equilibrium: float = 0.0
    rate: str | None = None
    derivative_column: str | None = None
    library: tuple[str, ...] | None = None
    angle: bool = False
    measured: bool = True
    derivative_noise: float | None = Field(None, ge=0)
    noise: float | None = Field(None, ge=0)
    disturbance: float | None = Field(None, ge=0)


class Input(Signal):
    limits: tuple[float, float] | None = None
    equilibrium: float | None = None


class ModelSettings(Table):
    library: tuple[str, ...] = ()
    uncertainty: Literal["estimate"] | None = None
    model_set: Literal["pointwise", "energy"] = "pointwise"
    energy_bound: tuple[tuple[float, ...], ...] | None = None
    sparse: bool = False
    glitches: Literal["drop", "keep"] | None = None


class Deployment(Table):
    period: float = Field(gt=0)
    delay: float = Field(0.0, ge=0)


class PaperSettings(Table):
    """The knobs of the paper's recipe."""


class Synthesis(Table):
    seed: int = Field(0, ge=0, lt=2**63)
    time_limit: float | None = Field(None, gt=0)
    preset: Literal["default", "paper"] = "default"
    decay_rate: float | None = Field(None, gt=0)
    state_weights: dict[str, float] | None = None
    input_weights: dict[str, float] | None = None
    lyapunov_layers: tuple[int, ...] | None = None
    controller_layers: tuple[int, ...] | None = None
    backend: Literal["native", "dreal"] = "native"
    cluster: str | None = None
    paper: PaperSettings | None = None


class Problem(Table):
    """A problem file. The order of `states` and `inputs` is the order of the vectors."""

    data: Data = Data()
    states: dict[str, State]
    inputs: dict[str, Input]
    model: ModelSettings = ModelSettings()
    deployment: Deployment | None = None
    synthesis: Synthesis = Synthesis()
    source: Path | None = Field(None, exclude=True)

    @property
    def scope(self) -> Scope:
        if self.deployment is not None:
            return "deployed"
        return "robust" if self.has_error_bounds else "nominal"

    @property
    def has_error_bounds(self) -> bool:
        bounds = [b for s in self.states.values() for b in (s.derivative_noise, s.noise, s.disturbance)]
        return any(b is not None for b in (*bounds, self.model.uncertainty, self.model.energy_bound))

    @property
    def equilibrium(self) -> Array:
        return np.array([state.equilibrium for state in self.states.values()])

    @property
    def ranges(self) -> Array:
        """One row (low, high) for each state."""
        return np.array([state.range for state in self.states.values()])

    @property
    def limits(self) -> Array:
        """One row (low, high) for each input; infinite where it is unbounded."""
        return np.array([entry.limits or (-np.inf, np.inf) for entry in self.inputs.values()])
