"""What was proved, with what it takes to prove it again."""

from dataclasses import dataclass, field
from typing import TypeVar

from ddneural.algebra import Array, Weights
from ddneural.problem import Scope
from ddneural.system.flow import Integration


@dataclass(frozen=True, eq=False)
class Core:
    """The local condition: {V ≤ level} lies in {zᵀ P z ≤ size}, which lies in the ball ‖z‖ ≤ radius.

    Here x = x* + frame z. `multipliers` are the SDP's, one for each spread, and `margin` is its γ.
    """

    level: float
    frame: Array
    matrix: Array
    multipliers: Array
    margin: float
    radius: float
    size: float


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of the descent under persistent errors: V falls from the level above to `floor`.

    In a sampled loop the applied input meanwhile stays within `inputs` (rows of low, high), |x'| within
    `speeds`, and x' within `strays` of the affine velocity at any state passed since the sample was taken.
    All three are None in continuous time. A loop that is proved step by step has a `tube` for the remainder
    of its flow instead, and `speeds` only if the time of a sample is uncertain.
    """

    floor: float
    inputs: Array | None = None
    speeds: Array | None = None
    strays: Array | None = None
    tube: Array | None = None
    tied: bool = True
    """Whether the tube is proved with the input as a variable of its own. It changes only the cost."""


@dataclass(frozen=True, eq=False)
class Stepping:
    """For a loop that is proved step by step, whose levels are those of W at the updates.

    `start_tube` bounds the remainder before the first update. Below the last floor, V ≤ `inner_level` at
    every instant.
    """

    integration: Integration
    start_tube: Array | None = None
    inner_level: float = 0.0


@dataclass(frozen=True, eq=False)
class MatrixProof:
    """The multipliers of a proof by matrix inequalities: V' ≤ −rate · V + Σ budgets.

    For each input with limits, the saturation gives at least min(slope · |y|, room), and fallback · (x − x*)
    stays within that room. `cut` numbers the nonlinear variables that are cut into cells, and `balances`
    weigh what is left unknown of the plant's matrix on a cell. Only a sampled loop has `staleness_weights`.
    Until a delayed loop's first update, V grows by at most start_rate · V + Σ start_budgets a second.
    With no inner set, a slight drift lets V fall to `rest_level` only.
    """

    rate: Weights
    cut: tuple[int, ...]
    balances: Weights
    slopes: Weights
    rooms: Weights
    fallback: Weights
    sector_weights: Weights
    budgets: Weights
    staleness_weights: Weights
    start_rate: Weights
    start_budgets: Weights
    rest_level: float = 0.0
    observer_weights: Weights | None = None
    """The σ with which the energy of what an observer misses counts."""


class Part:
    """The proposed numbers of one further method of proof. Each kind is a frozen dataclass."""


@dataclass(frozen=True, eq=False)
class BiasForces(Part):
    """For each row of the model, a bound on the force that the inputs' bias can make."""

    forces: Array


PartKind = TypeVar("PartKind", bound=Part)


@dataclass(frozen=True, eq=False)
class Witness:
    """Proposed numbers. None is trusted: the prover checks that they make a proof.

    `guard_level` ≥ `level` leaves room for the time before the first update takes effect.
    `frame` is the basis in which boxes are cut; it changes the cost of the proof, not its meaning.
    `final_error` bounds |x − x*| on the inner set or, without one, at a rest beside the equilibrium.
    """

    level: float
    guard_level: float
    decay_rate: float
    frame: Array
    stages: tuple[Stage, ...] = ()
    core: Core | None = None
    final_error: Array | None = None
    stepping: Stepping | None = None
    estimate_level: float = 0.0
    """With an observer: V at or below this, on the estimate, implies the certified set. Zero if none does."""
    matrices: MatrixProof | None = None
    """With these, matrix inequalities take the place of the boxes, and a stage has only its floor."""
    final_input_error: Array | None = None
    """Like `final_error`, for the inputs."""
    manoeuvre_seconds: float | None = None
    """When the manoeuvre has reached the region."""
    parts: tuple[Part, ...] = ()
    """At most one of each kind. Each may build on those before it."""

    def part(self, kind: type[PartKind]) -> PartKind | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def inner_level(self) -> float:
        if self.stepping is not None:
            return self.stepping.inner_level
        return self.stages[-1].floor if self.stages else 0.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """The verdict. Without a proof `witness` is None, and `reason` says why and what to try.

    `volume` and `inner_volume` are exact for ellipsoids, and else Monte Carlo estimates; `volume_error` is
    one standard error.
    `failed_at` is a state at which the proof failed, when there is one.
    """

    scope: Scope
    witness: Witness | None = None
    volume: float = 0.0
    volume_error: float = 0.0
    inner_volume: float = 0.0
    assumptions: tuple[str, ...] = ()
    reason: str | None = None
    failed_at: Array | None = None
    boxes: int = 0
    checked: frozenset[bytes] = field(default=frozenset(), repr=False, metadata={"stored": False})
    """What the prover has gone through in this run, by fingerprints. A stored certificate has none."""

    @property
    def certified(self) -> bool:
        return self.witness is not None

    @property
    def status(self) -> str:
        return "certified" if self.certified else "not certified"

    @property
    def level(self) -> float:
        return self.witness.level if self.witness else 0.0

    @property
    def inner_level(self) -> float:
        return self.witness.inner_level if self.witness else 0.0

    @property
    def decay_rate(self) -> float:
        """V' ≤ −decay_rate · V, in 1/s, from the edge down to the inner set or to the core.

        In a proof step by step, it is the rate at which V falls from one update to the next. Matrix
        inequalities for a sampled loop give it for a bound on V, which starts below `guard_level`.
        """
        return self.witness.decay_rate if self.witness else 0.0

    @property
    def final_error(self) -> Array | None:
        return self.witness.final_error if self.witness else None

    @property
    def final_input_error(self) -> Array | None:
        return self.witness.final_input_error if self.witness else None

    @property
    def manoeuvre_seconds(self) -> float | None:
        return self.witness.manoeuvre_seconds if self.witness else None
