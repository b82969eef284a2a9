"""Definitions and the limits on a job's size, through the package's front."""

import numpy as np
import onnxruntime
import pytest

import ddneural
from ddneural.errors import InputError

LAG = {
    "states": {"x": {"range": [-1, 1]}},
    "inputs": {"u": {"limits": [-3, 3]}},
    "model": {"equations": ["der(x) = pull + u"]},
    "parameters": {"a": 0.5},
    "definitions": {"pull": "a*bend", "bend": "sin(x)"},
}


def test_a_law_with_definitions_is_proved_exported_and_verified(tmp_path):
    tables = LAG | {"controller": {"laws": {"u": "-pull - gain*x"}}, "parameters": {"a": 0.5, "gain": 2}}
    assert ddneural.synthesize(tables, out=tmp_path / "out").certificate.certified
    assert ddneural.verify(tmp_path / "out").verified
    session = onnxruntime.InferenceSession(tmp_path / "out" / "controller.onnx")
    (action,) = session.run(["actions"], {"obs": np.float32([[0.4]])})
    assert action[0, 0] == pytest.approx(-0.5 * np.sin(0.4) - 0.8, abs=1e-6)
    assert "a*bend" in (tmp_path / "out" / "report.html").read_text()


def test_identify_shows_the_definitions():
    found = ddneural.identify(LAG)
    assert found.to_json()["definitions"] == LAG["definitions"] and "pull = a*bend" in str(found)


def test_a_power_of_a_parameter_is_named_and_the_advice_works():
    tables = LAG | {"parameters": {"a": 3}, "definitions": {"pull": "x**a"}}
    with pytest.raises(InputError, match=r"the power a of x is defined only where .*\[definitions\]"):
        ddneural.identify(tables)
    mended = LAG | {"parameters": {}, "definitions": {"pull": "x**a", "a": 3}}
    assert ddneural.identify(mended).model([-0.5], [0]) == pytest.approx([-0.125])


@pytest.mark.parametrize("step", [ddneural.identify, ddneural.synthesize])
def test_too_large_a_job_is_refused_before_its_logs_are_read(step):
    tables = LAG | {
        "deployment": {"period": 0.001, "delay": 1000, "jitter": 0},
        "data": {"logs": "absent.csv"},
    }
    with pytest.raises(InputError, match=r"deployment\.delay: too large"):
        step(tables)
