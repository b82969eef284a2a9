"""The layout of result.json stays as it is, whatever becomes of the core's classes."""

import dataclasses
import json
import typing
from pathlib import Path

import numpy as np
import pytest

from ddneural.errors import InputError
from ddneural.export.stored import conversion, records
from ddneural.export.stored.storage import result_from_json, result_to_json
from ddneural.proof import methods
from ddneural.result import Result
from ddneural.runs import LogFile
from ddneural.system.design import PendingInputs
from ddneural.system.terms import Term

EXPORT = Path(__file__).resolve().parents[1]
# Users' folders hold these. A key may be added, at the end and with a "?" for its default; none may change.
KEYS = {
    "Result": "problem? model? design certificate baseline? fit? warnings? slowest_period? logs? "
    "extrapolated?",
    "LogFile": "name size sha256",
    "Manoeuvre": "controller path inputs gains angles entry gate",
    "Barrier": "margins entry_margins speeds strays",
    "RestMap": "held middle network",
    "Governor": "domain knots steps",
    "Tracker": "rests asked governor lead feedback dynamics start reach spare",
    "BiasForces": "forces",
    "GainProof": "cuts edges dynamics rest_slopes passed reach shares",
    "Links": "sets ranges cuts pieces",
    "Model": "states inputs terms coefficients state_equilibrium input_equilibrium input_span uncertainty? "
    "assumptions? coefficient_error? mass? equation_rows? parameters? parameter_error? input_lag? step? "
    "observer? drift? second_fit?",
    "MassEntry": "row column term",
    "Uncertainty": "spreads disturbance noise forces? parameter_spread? bias? bias_rate?",
    "Spread": "directions weights",
    "Observer": "measured gain dynamics mixing residuals error local predicts? followed? kalman?",
    "Kalman": "update gap reach widths",
    "Residuals": "forces speeds",
    "LocalError": "seconds frame bounds forces speeds",
    "Polynomials": "factors weights",
    "Design": "problem? model? controller lyapunov alpha? memory? law? storage?",
    "OwnLaw": "states inputs set_points memory laws updates",
    "Settling": "inner_reach directions along shares turning?",
    "Controller": "scaling network saturation",
    "Scaling": "centre gain",
    "Network": "linear layers output",
    "Saturation": "equilibrium span bias limited clipped?",
    "Policy": "states observations layers laws limits equilibrium",
    "Layer": "weight bias activation? alpha? bounds? sources? join?",
    "Lyapunov": "scaling network form?",
    "Memory": "shift weight",
    "Certificate": "scope witness? volume? volume_error? inner_volume? assumptions? reason? failed_at? "
    "boxes?",
    "Witness": "level guard_level decay_rate frame stages? core? final_error? stepping? estimate_level? "
    "matrices? final_input_error? manoeuvre_seconds? parts?",
    "Stage": "floor inputs? speeds? drifts? tube? tied?",
    "Core": "level frame matrix multipliers margin radius size",
    "Stepping": "integration start_tube? inner_level?",
    "Integration": "halvings? refined?",
    "MatrixProof": "rate cut balances slopes rooms fallback sector_weights budgets staleness_weights "
    "start_rate start_budgets rest_level? observer_weights?",
}


def stored(kind):
    return json.loads((EXPORT / "released" / "format_2" / kind / "result.json").read_bytes())


def holds(new, old):
    """Whether `new` has all that `old` has, in the same places."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], old[key]) for key in old.keys() - {"format_version"})
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def classes_in(hint):
    """The dataclasses that a value of this type may hold."""
    if not dataclasses.is_dataclass(hint):
        return {kind for part in typing.get_args(hint) for kind in classes_in(part)}
    hints = {} if hint is Term else typing.get_type_hints(hint)
    parts = [hints[field.name] for field in dataclasses.fields(hint) if field.init and hints]
    return {hint}.union(*(classes_in(part) for part in parts if hint not in typing.get_args(part)))


def classes_of(value):
    if isinstance(value, tuple):
        return set().union(*map(classes_of, value))
    if not dataclasses.is_dataclass(value):
        return set()
    return {type(value)} | classes_of(tuple(getattr(value, part.name) for part in dataclasses.fields(value)))


def test_the_keys_of_the_format_are_pinned():
    found = {
        record.__name__.removesuffix("Record"): " ".join(
            key if field.is_required() else f"{key}?" for key, field in record.model_fields.items()
        )
        for record in records.Record.__subclasses__()
    }
    assert found == KEYS


def test_every_stored_value_is_written_back_and_every_field_of_the_core_is_stored():
    """Reading refuses a class with a field that is not stored, so each class must be read once."""
    with_memory = stored("deployed")
    with_memory["design"]["memory"] = {"shift": [[0.1], [0.2]], "weight": [[0.3]]}
    filtered = stored("observer")
    observer = filtered["model"]["observer"]
    rows = [[*row, 0.5, 0.25] for row in observer["gain"]]
    observer["kalman"] = {"update": rows, "gap": rows, "reach": 1.0, "widths": [0.1, 0.2]}
    read = classes_of(result_from_json(filtered))
    for data in (with_memory, *(json.loads(path.read_bytes()) for path in EXPORT.rglob("result.json"))):
        result = result_from_json(data)
        assert holds(result_to_json(result), data)
        read |= classes_of(result)
    assert {PendingInputs, LogFile} <= classes_in(Result) <= read


@pytest.mark.parametrize("kind", conversion._RECORDS, ids=lambda kind: kind.__name__)
def test_each_class_has_the_fields_of_its_record(kind):
    stored = {conversion._FIELD_NAMES.get((kind, key), key) for key in conversion._RECORDS[kind].model_fields}
    assert stored == {field.name for field in dataclasses.fields(kind) if field.init} - {"checked"}


def test_every_kind_of_part_has_a_record_and_a_method():
    parts = {kind for kind, record in conversion._RECORDS.items() if record in records.PARTS}
    assert parts == set(methods._METHODS)


def with_other_log_class(monkeypatch, *fields):
    kind = dataclasses.make_dataclass("Log", fields)
    monkeypatch.delitem(conversion._RECORDS, LogFile)
    monkeypatch.setitem(conversion._RECORDS, kind, records.LogFileRecord)
    return kind


def test_a_new_field_of_the_core_is_not_lost_in_silence(monkeypatch):
    with_other_log_class(monkeypatch, "name", "size", "sha256", ("rows", int, 0))
    with pytest.raises(TypeError, match=r"Log\.rows is not stored; give it a key in LogFileRecord"):
        result_from_json(stored("robust"))


def test_a_renamed_field_keeps_its_key(monkeypatch):
    kind = with_other_log_class(monkeypatch, "digest", "name", "size")
    monkeypatch.setitem(conversion._FIELD_NAMES, (kind, "sha256"), "digest")
    data = stored("robust")
    result = result_from_json(data)
    assert result.logs[0].digest == data["logs"][0]["sha256"]
    assert json.dumps(result_to_json(result)["logs"]) == json.dumps(data["logs"])


def test_a_baseline_keeps_a_model_of_its_own():
    result = result_from_json(stored("deployed"))
    model = dataclasses.replace(result.model, coefficients=2 * result.model.coefficients)
    baseline = Result(
        result.problem, model, dataclasses.replace(result.design, model=model), result.certificate
    )
    data = result_to_json(dataclasses.replace(result, baseline=baseline))
    assert "problem" not in data["baseline"] and "model" not in data["baseline"]["design"]
    assert np.array_equal(result_from_json(data).baseline.design.model.coefficients, model.coefficients)


@pytest.mark.parametrize(
    ("kind", "place", "value", "message"),
    [
        ("own_law", "design/controller/@class", "Popen", r"controller names a class that does not belong"),
        ("own_law", "design/controller/laws/0", "2*q", r"controller\.laws\[0\] is wrong: .*'q' is neither"),
        ("own_law", "design/controller/limits", [1], r"controller\.limits must hold rows of two numbers"),
        ("own_law", "design/controller", 1, r"result\.design\.controller must be a valid dictionary$"),
        ("own_law", "design/alpha", [1.0], r"result\.design\.alpha has the shape \(1,\), not \(\)"),
        ("own_law", "problem", None, r"result\.problem is wrong"),
        ("intervals", "model/parameters", {"m": True}, r"model\.parameters\.m must be a valid number"),
        ("intervals", "model/uncertainty/noise", [0.0], r"noise has the shape \(1,\), not \(2,\)"),
        ("observer", "model/observer/measured", [7], r"result\.model\.observer does not fit its sensors"),
        ("observer", "model/observer/predicts", 1, r"observer\.predicts must be a valid boolean"),
        ("observer", "model/states/0", 1, r"result\.model\.states\[0\] must be a valid string"),
        ("deployed", "design/memory", {"shift": [[1], [1]], "weight": [1]}, r"memory\.weight has the shape"),
    ],
)
def test_a_flaw_is_named_with_its_place(kind, place, value, message):
    data = node = stored(kind)
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in outer:
        node = node[key]
    node[last] = value
    with pytest.raises(InputError, match=message):
        result_from_json(data)
