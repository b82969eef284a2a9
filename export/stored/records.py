"""The layout of result.json: a record for each JSON object, with its keys in the order of the file.

Users' folders hold these keys, so none is ever renamed, moved or removed. A new key has a default, which
earlier files take. `conversion` names the class of the core that each record stands for, and so its meaning.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationInfo

from ddneural.export.stored.values import (
    Intervals,
    Many,
    NumberOrNumbers,
    Numbers,
    Pair,
    PerInput,
    PerState,
    RowPerState,
    StateBox,
    StateMatrix,
    StoredProblem,
    StoredTerm,
    flaw,
    shaped,
)
from ddneural.problem.schema import Scope
from ddneural.system.model import Drift
from ddneural.system.policy import Activation, Join

CLASS_KEY = "@class"


class Record(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _one_of(records: dict[type[Record], str]) -> PlainValidator:
    def read(data: Any, info: ValidationInfo) -> Record:
        name = "Controller"
        if isinstance(data, dict):
            data = dict(data)
            name = data.pop(CLASS_KEY, name)
        for record in (record for record in records if records[record] == name):
            return record.model_validate(data, context=info.context)
        raise flaw("names a class that does not belong there")

    return PlainValidator(read)


class SpreadRecord(Record):
    directions: RowPerState
    weights: Numbers


class UncertaintyRecord(Record):
    spreads: Many[SpreadRecord]
    disturbance: PerState
    noise: PerState
    forces: PerState | None = None
    parameter_spread: Numbers | None = None
    bias: PerInput | None = None
    bias_rate: PerInput | None = None


class MassEntryRecord(Record):
    row: int
    column: int
    term: StoredTerm


class ResidualsRecord(Record):
    forces: PerState
    speeds: PerState


class PolynomialsRecord(Record):
    factors: Many[Many[int]]
    weights: Numbers


class LocalErrorRecord(Record):
    seconds: float
    frame: StateMatrix
    bounds: PolynomialsRecord
    forces: PolynomialsRecord
    speeds: Annotated[Numbers, shaped(lambda n, m: (n, n + 1))]


class KalmanRecord(Record):
    update: RowPerState
    gap: RowPerState
    reach: float
    widths: PerState


class ObserverRecord(Record):
    measured: Many[int]
    gain: RowPerState
    dynamics: Annotated[Numbers, shaped(lambda n, m: (n, n + m))]
    mixing: StateMatrix
    residuals: ResidualsRecord
    error: PerState
    local: LocalErrorRecord
    predicts: bool = False
    followed: Many[int] = ()
    kalman: KalmanRecord | None = None


class ModelRecord(Record):
    states: Many[str]
    inputs: Many[str]
    terms: Many[StoredTerm]
    coefficients: Numbers
    state_equilibrium: PerState
    input_equilibrium: PerInput
    input_span: PerInput
    uncertainty: UncertaintyRecord | None = None
    assumptions: Many[str] = ()
    coefficient_error: Numbers | None = None
    mass: Many[MassEntryRecord] = ()
    equation_rows: Many[int] = ()
    parameters: dict[str, float] = {}
    parameter_error: dict[str, float] = {}
    input_lag: PerInput | None = None
    step: float | None = None
    observer: ObserverRecord | None = None
    drift: Drift = "removed"
    second_fit: dict[str, float] | None = None


class ScalingRecord(Record):
    centre: PerState
    gain: PerState


class NetworkRecord(Record):
    linear: Numbers
    layers: Many[Pair[Numbers]]
    output: NumberOrNumbers


class SaturationRecord(Record):
    equilibrium: PerInput
    span: PerInput
    bias: PerInput
    limited: Annotated[Many[bool], shaped(lambda n, m: (m,))]
    clipped: bool = False


class ControllerRecord(Record):
    scaling: ScalingRecord
    network: NetworkRecord
    saturation: SaturationRecord


class LayerRecord(Record):
    weight: Numbers
    bias: Numbers
    activation: Activation = "none"
    alpha: float = 0.0
    bounds: Intervals | None = None
    sources: Many[int] = ()
    join: Join = "sum"


class PolicyRecord(Record):
    states: Many[str]
    observations: Many[StoredTerm]
    layers: Many[LayerRecord]
    laws: Many[StoredTerm]
    limits: Intervals
    equilibrium: PerInput


class OwnLawRecord(Record):
    states: Many[str]
    inputs: Many[str]
    set_points: Many[str]
    memory: Many[str]
    laws: Many[StoredTerm]
    updates: Many[StoredTerm]


class SettlingRecord(Record):
    inner_reach: PerState | None
    directions: StateMatrix
    along: PerState
    shares: dict[str, Annotated[Numbers, shaped(lambda n, m: (n + m,))]]
    turning: PerState | None = None


class ManoeuvreRecord(Record):
    controller: Annotated[ControllerRecord, _one_of({ControllerRecord: "Controller"})]
    path: Numbers
    inputs: Numbers
    gains: Numbers
    angles: Many[int]
    entry: PerState
    gate: PerState


class BiasForcesRecord(Record):
    forces: PerState


class BarrierRecord(Record):
    margins: Numbers
    entry_margins: Numbers
    speeds: PerState
    strays: PerState


class RestMapRecord(Record):
    held: Many[int]
    middle: Annotated[Numbers, shaped(lambda n, m: (n + m,))]
    network: NetworkRecord


class GovernorRecord(Record):
    domain: Numbers
    knots: Numbers
    steps: Numbers


class TrackerRecord(Record):
    rests: RestMapRecord
    asked: int
    governor: GovernorRecord
    lead: Numbers
    feedback: Numbers
    dynamics: Numbers
    start: Numbers
    reach: PerInput
    spare: PerInput | None


class GainProofRecord(Record):
    cuts: Many[int]
    edges: Numbers
    dynamics: Numbers
    rest_slopes: Numbers
    passed: Annotated[Numbers, shaped(lambda n, m: (2, m))]
    reach: Annotated[Numbers, shaped(lambda n, m: (n + m, 2))]
    shares: dict[str, Annotated[Numbers, shaped(lambda n, m: (n + m,))]]


class LinksRecord(Record):
    sets: Numbers
    ranges: StateBox
    cuts: Many[int]
    pieces: int


CONTROLLERS: dict[type[Record], str] = {ControllerRecord: "Controller", PolicyRecord: "Policy"}
LAWS: dict[type[Record], str] = {
    OwnLawRecord: "OwnLaw",
    ManoeuvreRecord: "Manoeuvre",
    TrackerRecord: "Tracker",
}
PARTS: dict[type[Record], str] = {
    SettlingRecord: "Settling",
    LinksRecord: "Links",
    GainProofRecord: "GainProof",
    BiasForcesRecord: "BiasForces",
    BarrierRecord: "Barrier",
}
CLASS_NAMES = CONTROLLERS | LAWS | PARTS
"""What `CLASS_KEY` holds in the records that share a place. Format 1 had only the first, and no such key."""


class LyapunovRecord(Record):
    scaling: ScalingRecord
    network: NetworkRecord
    form: Literal["squares", "plain"] = "squares"


class MemoryRecord(Record):
    shift: RowPerState
    weight: Numbers


class DesignRecord(Record):
    # These two are left out where they equal those of the result around it.
    problem: StoredProblem | None = None
    model: ModelRecord | None = None
    controller: Annotated[ControllerRecord | PolicyRecord, _one_of(CONTROLLERS)]
    lyapunov: LyapunovRecord
    alpha: Annotated[NumberOrNumbers, shaped(lambda n, m: ())] = 1.0
    memory: MemoryRecord | None = None
    law: Annotated[Record, _one_of(LAWS)] | None = None
    storage: Numbers | None = None


class StageRecord(Record):
    floor: float
    inputs: Annotated[Numbers, shaped(lambda n, m: (m, 2))] | None = None
    speeds: PerState | None = None
    drifts: PerState | None = None
    tube: StateBox | None = None
    tied: bool = True


class CoreRecord(Record):
    level: float
    frame: StateMatrix
    matrix: StateMatrix
    multipliers: Numbers
    margin: float
    radius: float
    size: float


class IntegrationRecord(Record):
    halvings: int = 0
    refined: bool = True


class SteppingRecord(Record):
    integration: IntegrationRecord
    start_tube: StateBox | None = None
    inner_level: float = 0.0


class MatrixProofRecord(Record):
    rate: NumberOrNumbers
    cut: Many[int]
    balances: NumberOrNumbers
    slopes: NumberOrNumbers
    rooms: NumberOrNumbers
    fallback: NumberOrNumbers
    sector_weights: NumberOrNumbers
    budgets: NumberOrNumbers
    staleness_weights: NumberOrNumbers
    start_rate: NumberOrNumbers
    start_budgets: NumberOrNumbers
    rest_level: float = 0.0
    observer_weights: Numbers | None = None


class WitnessRecord(Record):
    level: float
    guard_level: float
    decay_rate: float
    frame: StateMatrix
    stages: Many[StageRecord] = ()
    core: CoreRecord | None = None
    final_error: PerState | None = None
    stepping: SteppingRecord | None = None
    estimate_level: float = 0.0
    matrices: MatrixProofRecord | None = None
    final_input_error: PerInput | None = None
    manoeuvre_seconds: float | None = None
    parts: Many[Annotated[Record, _one_of(PARTS)]] = ()


class CertificateRecord(Record):
    scope: Scope
    witness: WitnessRecord | None = None
    volume: float = 0.0
    volume_error: float = 0.0
    inner_volume: float = 0.0
    assumptions: Many[str] = ()
    reason: str | None = None
    failed_at: PerState | None = None
    boxes: int = 0


class LogFileRecord(Record):
    name: str
    size: int
    sha256: str


class ResultRecord(Record):
    # A baseline leaves these two out where they equal those of the result around it.
    problem: StoredProblem | None = None
    model: ModelRecord | None = None
    design: DesignRecord | None
    certificate: CertificateRecord
    baseline: "ResultRecord | None" = None
    fit: dict[str, Any] = {}
    warnings: Many[str] = ()
    slowest_period: float | None = None
    logs: Many[LogFileRecord] = ()
    extrapolated: Many[str] = ()


class FileRecord(ResultRecord):
    problem: StoredProblem
    model: ModelRecord
