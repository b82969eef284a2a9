"""From the core's objects to the data of result.json, and from its records back to those objects.

A key holds the field of the same name. When the core renames a field, add a line to `_FIELD_NAMES`. When it
moves one, pass the value by keyword where `result_data` and `to_result` convert the object that holds it.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ddneural.export.stored import records
from ddneural.export.stored.records import CLASS_KEY, CLASS_NAMES, Record, ResultRecord
from ddneural.export.stored.values import plain, problem_data, term_data
from ddneural.problem import Problem
from ddneural.proof.certificate import BiasForces, Certificate, Core, MatrixProof, Stage, Stepping, Witness
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.final_error.settling import Settling
from ddneural.proof.gains.part import GainProof
from ddneural.proof.manoeuvre.links import Links
from ddneural.result import Result
from ddneural.runs import LogFile
from ddneural.system.design import Design, PendingInputs
from ddneural.system.flow import Integration
from ddneural.system.manoeuvre import Manoeuvre
from ddneural.system.model import MassEntry, Model, Spread, Uncertainty
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.observer import Kalman, LocalError, Observer, Polynomials, Residuals
from ddneural.system.own_law import OwnLaw
from ddneural.system.policy import Layer, Policy
from ddneural.system.terms import Term
from ddneural.system.tracker import Governor, RestMap, Tracker

_RECORDS: dict[type, type[Record]] = {
    Result: ResultRecord,
    LogFile: records.LogFileRecord,
    Model: records.ModelRecord,
    MassEntry: records.MassEntryRecord,
    Uncertainty: records.UncertaintyRecord,
    Spread: records.SpreadRecord,
    Observer: records.ObserverRecord,
    Kalman: records.KalmanRecord,
    Residuals: records.ResidualsRecord,
    LocalError: records.LocalErrorRecord,
    Polynomials: records.PolynomialsRecord,
    Design: records.DesignRecord,
    Controller: records.ControllerRecord,
    Scaling: records.ScalingRecord,
    Network: records.NetworkRecord,
    Saturation: records.SaturationRecord,
    Policy: records.PolicyRecord,
    OwnLaw: records.OwnLawRecord,
    Manoeuvre: records.ManoeuvreRecord,
    Links: records.LinksRecord,
    Tracker: records.TrackerRecord,
    RestMap: records.RestMapRecord,
    Governor: records.GovernorRecord,
    GainProof: records.GainProofRecord,
    BiasForces: records.BiasForcesRecord,
    Barrier: records.BarrierRecord,
    Layer: records.LayerRecord,
    Lyapunov: records.LyapunovRecord,
    PendingInputs: records.MemoryRecord,
    Certificate: records.CertificateRecord,
    Witness: records.WitnessRecord,
    Stage: records.StageRecord,
    Core: records.CoreRecord,
    Stepping: records.SteppingRecord,
    Integration: records.IntegrationRecord,
    Settling: records.SettlingRecord,
    MatrixProof: records.MatrixProofRecord,
}
_FIELD_NAMES: dict[tuple[type, str], str] = {(Design, "memory"): "pending", (Stage, "drifts"): "strays"}
"""For a class of the core and a key of its record, the field's name where that is not the key."""


def result_data(result: Result) -> dict[str, Any]:
    signals = (*result.problem.states, *result.problem.inputs)
    return _without_repeats(_object_data(result, signals), {})


def to_result(record: ResultRecord, outer: Result | None = None) -> Result:
    """`outer` is the result of which this one is the baseline."""
    shared = _problem_and_model(record, outer)
    result: Result = _to_object(Result, record, **shared, design=None, baseline=None)
    if record.design:
        design = _to_object(Design, record.design, **_problem_and_model(record.design, result))
        result = dataclasses.replace(result, design=design)
    baseline = to_result(record.baseline, result) if record.baseline else None
    return dataclasses.replace(result, baseline=baseline)


def _problem_and_model(record: ResultRecord | records.DesignRecord, outer: Any) -> dict[str, Any]:
    return {"problem": record.problem or outer.problem, "model": _to_value(record.model) or outer.model}


def _without_repeats(data: dict[str, Any], outer: Mapping[str, Any]) -> dict[str, Any]:
    """A design or a baseline leaves out a problem and a model that equal those of the result around it."""
    inner = {key: _without_repeats(data[key], data) for key in ("design", "baseline") if data.get(key)}
    repeated = [key for key in ("problem", "model") if data[key] == outer.get(key)]
    return {key: value for key, value in (data | inner).items() if key not in repeated}


def _object_data(value: Any, signals: Collection[str], **moved: Any) -> dict[str, Any]:
    """`moved` holds, by their keys, the values that are no fields of the object."""
    record = _RECORDS[type(value)]
    data = {CLASS_KEY: CLASS_NAMES[record]} if record in CLASS_NAMES else {}
    for key in record.model_fields:
        field = moved[key] if key in moved else getattr(value, _FIELD_NAMES.get((type(value), key), key))
        data[key] = _value_data(field, signals)
    return data


def _value_data(value: Any, signals: Collection[str]) -> Any:
    match value:
        case Problem():
            return problem_data(value)
        case Term():
            return term_data(value, signals)
        case np.ndarray(size=0):
            return {"shape": list(value.shape)}
        case Mapping():
            return {str(key): _value_data(entry, signals) for key, entry in value.items()}
        case tuple() | list():
            return [_value_data(entry, signals) for entry in value]
    return _object_data(value, signals) if dataclasses.is_dataclass(value) else plain(value)


def _to_object(kind: Any, record: Record, **moved: Any) -> Any:
    """`moved` holds the fields that do not come from this record."""
    stored = {_FIELD_NAMES.get((kind, key), key): value for key, value in record}
    fields = (field for field in dataclasses.fields(kind) if field.metadata.get("stored", field.init))
    names = [field.name for field in fields if field.name not in moved]
    # Every save reads its data back, so a field cannot be lost in silence.
    if lost := [name for name in names if name not in stored]:
        raise TypeError(f"{kind.__name__}.{lost[0]} is not stored; give it a key in {type(record).__name__}")
    return kind(**{name: _to_value(stored[name]) for name in names}, **moved)


def _to_value(value: Any) -> Any:
    if isinstance(value, Record):
        return _to_object(next(kind for kind in _RECORDS if _RECORDS[kind] is type(value)), value)
    return tuple(map(_to_value, value)) if isinstance(value, tuple) else value
