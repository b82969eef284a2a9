"""Fields of kinds that a result may gain are stored with no further work."""

import json
from dataclasses import dataclass, field

import numpy as np
import pytest
from made_results import PENDULUM

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.export.stored.records import from_data, to_data
from ddneural.problem import Deployment, Problem, parse_problem
from ddneural.system.terms import Term, parse_term


@dataclass(frozen=True)
class Spring:
    size: float


@dataclass(frozen=True)
class Damper:
    size: float


@dataclass(frozen=True)
class Rig:
    problem: Problem
    parts: tuple[Spring | Damper, ...] = ()
    spare: Spring | Damper | None = None
    values: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    laws: dict[str, Term] = field(default_factory=dict)
    mass: tuple[tuple[Term | None, ...], ...] = ()
    gains: dict[str, Array] | None = None
    timing: Deployment | None = None


def rig(**fields):
    return Rig(parse_problem(PENDULUM), **fields)


def read_back(record):
    return from_data(Rig, json.loads(json.dumps(to_data(record), allow_nan=False)), "rig")


def test_unions_dictionaries_and_terms_read_back():
    term, with_parameter = parse_term("sin(theta)*pi", ["theta"]), parse_term("m*omega", ["m", "omega"])
    record = rig(
        parts=(Damper(1.0), Spring(np.float64(2))),
        spare=Damper(3.0),
        values={"m": 0.1},
        intervals={"l": (0.2, 0.3)},
        laws={"torque": with_parameter},
        mass=((term, None),),
        timing=Deployment(period=0.1),
    )
    assert read_back(record) == record
    assert read_back(rig(gains={"k": np.eye(2)})).gains["k"].tolist() == [[1, 0], [0, 1]]


def test_a_field_that_an_earlier_file_lacks_takes_its_default():
    assert from_data(Rig, {"problem": PENDULUM}, "rig") == rig()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"parts": [{"@class": "Damper", "size": "1"}]}, r"rig\.parts\[0\]\.size must be a valid number"),
        ({"spare": {"@class": "Popen", "size": 1}}, r"rig\.spare names a class that does not belong"),
        ({"values": {"m": True}}, r"rig\.values\.m must be a valid number"),
        ({"intervals": {"l": [1]}}, r"rig\.intervals\.l lacks"),
        ({"laws": {"u": "2*q"}}, r"rig\.laws\.u is wrong: .*'q' is neither"),
        ({"timing": {"period": -1}}, r"rig\.timing is wrong: period"),
    ],
)
def test_a_flaw_is_named_with_its_place(data, message):
    with pytest.raises(InputError, match=message):
        from_data(Rig, {"problem": PENDULUM, **data}, "rig")
