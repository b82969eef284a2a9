"""Mistakes that a new user makes. Each message names its line, and its advice is followed here."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import odeint

import ddneural
from ddneural.problem.key_lines import line_of

LIBRARY = """[data]
logs = ["logs/test.csv"]

[states.theta]
range = [-1, 1]
rate = "omega"

[states.omega]
range = [-3, 3]

[inputs.u]
limits = [-2, 2]

[model]
library = [
  "omega",
  "sin(theta)",
  "u",
]
"""
EQUATIONS = """[states.p]
range = [-1, 1]
rate = "v"
[states.th]
range = [-1, 1]
rate = "w"
[states.v]
range = [-2, 2]
[states.w]
range = [-2, 2]
[inputs.u]
limits = [-10, 10]
[model]
equations = [  # the cart, "then" [the pole]
  "(M + m)*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 = u",

  "cos(th)*der(v) + l*der(w) = g*sin(th)",
]
[parameters]
g = 9.81
m = 0.1
M = 1
l = 0.5
"""
POLE = '"cos(th)*der(v) + l*der(w) = g*sin(th)",'


def slope(theta, omega, u):
    return [omega, -9 * np.sin(theta) - 0.5 * omega + 2 * u]


@pytest.fixture(scope="module")
def samples():
    state, rows = np.array([1.0, 0.0]), []
    for k, u in enumerate(np.repeat(np.random.default_rng(0).uniform(-2, 2, 30), 20)):
        rows.append([k / 200, *state, u])
        state = odeint(lambda x, _, u: slope(*x, u), state, [0, 1 / 200], (u,), rtol=1e-12, atol=1e-12)[1]
    return np.array(rows)


@pytest.fixture
def identify(samples, tmp_path):
    (tmp_path / "logs").mkdir()

    def identify(text, header="time,theta,omega,u", rows=samples):
        np.savetxt(tmp_path / "logs" / "test.csv", rows, delimiter=",", header=header, comments="")
        (tmp_path / "p.toml").write_text(text, "utf-8")
        return ddneural.identify(tmp_path / "p.toml")

    return identify


def refusal(identify, text, **log):
    with pytest.raises(ddneural.InputError, match=r"p\.toml") as caught:
        identify(text, **log)
    return str(caught.value)


def is_the_pendulum(fit):
    return fit.model([0.5, 1.0], [0.3]) == pytest.approx(slope(0.5, 1.0, 0.3), rel=1e-3)


@pytest.mark.parametrize("path", [r"logs\test.csv", r".\logs\test.csv"], ids=["misread", "rejected"])
def test_a_backslash_in_a_path(identify, path):
    text = LIBRARY.replace("logs/test.csv", path)
    message = refusal(identify, text)
    assert "line 2" in message
    assert is_the_pendulum(identify(text.replace(f'"{path}"', re.search(r'as in (".*")', message)[1])))


@pytest.mark.parametrize(
    ("term", "advice", "mended"),
    [
        ("omega²", "omega**2", "omega**2"),
        ("2omega*omega", "2*omega", "2*omega*omega"),
        ("np.sin(omega)", "leave out 'np.'", "sin(omega)"),
    ],
)
def test_a_term_in_another_notation(identify, term, advice, mended):
    message = refusal(identify, LIBRARY.replace('"u",', f'"u",\n"{term}",'))
    assert message.endswith(advice) and "line 19: model.library (entry 4)" in message
    assert is_the_pendulum(identify(LIBRARY.replace('"u",', f'"u",\n"{mended}",')))


def test_a_name_with_a_hyphen(identify):
    text, header = LIBRARY.replace("theta", "pole-angle"), "time,pole-angle,omega,u"
    message = refusal(identify, text, header=header)
    assert "line 17" in message
    assert is_the_pendulum(identify(text.replace("(pole-angle)", f"({message.split()[-1]})"), header=header))


@pytest.mark.parametrize("table", ["[data]", "[states.omega]"])
def test_a_sampling_rate_in_hertz(identify, samples, table):
    message = refusal(identify, LIBRARY.replace(table, f"{table}\nrate = 200"))
    period = re.search(r"for a log with no clock, write (period = \S+) in \[data\]", message)[1]
    text = LIBRARY.replace("[data]", f"[data]\n{period}")
    assert is_the_pendulum(identify(text, header="theta,omega,u", rows=samples[:, 1:]))


def test_a_control_rate_in_hertz(identify, tmp_path):
    message = refusal(identify, LIBRARY + "[deployment]\nrate = 200")
    assert "line 21" in message
    (tmp_path / "p.toml").write_text(LIBRARY + "[deployment]\n" + message.rpartition(": ")[2])
    assert ddneural.load_problem(tmp_path / "p.toml").deployment.period == 1 / 200


def test_a_range_in_degrees(identify):
    warning = identify(LIBRARY.replace("[-1, 1]", "[-45, 45]")).warnings[0]
    fit = identify(LIBRARY.replace("range = [-1, 1]", re.search(r"write (range = \[.*?\])", warning)[1]))
    assert "[-0.785398, 0.785398]" in warning and is_the_pendulum(fit)
    assert not any("degrees" in warning for warning in fit.warnings)


def test_a_range_an_equilibrium_and_a_log_in_degrees(identify, samples):
    rows = samples * [1, 180 / math.pi, 1, 1]
    message = refusal(identify, LIBRARY.replace("[-1, 1]", "[150, 210]\nequilibrium = 180"), rows=rows)
    keys = re.search(r"write (range = .*) and (equilibrium = \S+);.* add (scale = \S+)\.", message).groups()
    fit = identify(LIBRARY.replace("range = [-1, 1]", "\n".join(keys)), rows=rows)
    assert is_the_pendulum(fit) and fit.model.state_equilibrium[0] == math.pi


def test_a_term_that_converts_degrees_gets_no_such_warning(identify, samples):
    text = LIBRARY.replace("[-1, 1]", "[-45, 45]").replace("sin(theta)", "sin(theta*pi/180)")
    fit = identify(text, rows=samples * [1, 180 / math.pi, 180 / math.pi, 1])
    assert not any("degrees" in warning for warning in fit.warnings)


def test_noise_under_an_input(identify, samples):
    """The log's inputs are off by up to 0.1, and the gain is 2."""
    rows = samples + np.outer(np.random.default_rng(1).uniform(-0.1, 0.1, len(samples)), [0, 0, 0, 1])
    message = refusal(identify, LIBRARY.replace("[inputs.u]", "[inputs.u]\nnoise = 0.1"))
    assert "line 12" in message and "'disturbance', the error times the input's coefficient" in message
    fit = identify(LIBRARY.replace("[states.omega]", "[states.omega]\ndisturbance = 0.2"), rows=rows)
    gain = fit.to_json()["equations"]["omega"]["u"]
    assert gain["low"] <= 2 <= gain["high"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("limits", "side", "cause"),
    [
        ("[0, 2]", "below", "takes u = 0"),
        ("[-1e-12, 2]", "below", "no room on one side"),
        ("[-2, 1e-12]", "above", "no room on one side"),
    ],
)
def test_an_input_that_rests_on_its_limit(identify, limits, side, cause):
    message = refusal(identify, LIBRARY.replace("[-2, 2]", limits))
    assert "line 12" in message and cause in message
    assert is_the_pendulum(identify(LIBRARY))
    tilted = f"[-1, 1]\nequilibrium = {0.2 if side == 'below' else -0.2}"
    fit = identify(LIBRARY.replace("[-2, 2]", limits).replace("[-1, 1]", tilted))
    assert abs(fit.model.input_equilibrium[0]) == pytest.approx(4.5 * math.sin(0.2), rel=1e-3)


def test_an_input_that_rests_beside_its_limit(identify):
    fit = identify(LIBRARY.replace("[-2, 2]", "[-0.001, 2]"))
    assert any("almost no room" in warning and "below -0.001" in warning for warning in fit.warnings)


def test_equations_with_nothing_to_fit_need_no_logs(identify):
    fit = identify(EQUATIONS)
    assert fit.model([0, 0, 0, 0], [1.0]) == pytest.approx([0, 0, 1, -2]) and not fit.warnings


def test_a_state_that_is_not_measured_is_an_assumption_without_logs_too(identify):
    fit = identify(EQUATIONS.replace("[states.w]", "[states.w]\nmeasured = false"))
    assert "w is not measured; the running loop must supply it." in fit.model.assumptions


def test_keys_about_logs_are_named_when_there_are_none(identify):
    text = EQUATIONS.replace("[model]", 'column = "force"\n[data]\ntime = "t"\n[model]\nwindow = 0.1')
    assert identify(text).warnings == (
        "There are no logs, so these keys have no effect: data.time, model.window, inputs.u.column.",
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("g*sin", "grav*sin", 17, "'grav' is no state, input or parameter"),
        ("l = 0.5", "l = 0.5\nb = 1", 24, "parameters.b: no equation uses it"),
        ("= u", "= 0", 11, "inputs.u: no equation uses it"),
        (POLE, "", 14, "one for each state without a 'rate' (v, w), and there are 1"),
        (POLE, POLE + POLE, 14, "and there are 3"),
        ("l*der(w) =", "l*der(w)**2 =", 17, "not affine in der(w)"),
        ("(M + m)*der(v)", "(M + der(w))*der(v)", 15, "not affine in der("),
        (POLE, '"(M + m)*der(v) + m*l*der(w) = g*sin(th)",', 14, "singular"),
        ("l*der(w) =", "l*next(w) =", 15, "der() is mixed with next()"),
        ("[model]", "[model]\ndisturbances = [0.1]", 14, "one number for each of the 2 equations"),
        ("[states.w]", "[states.w]\nderivative_noise = 1", 10, "there are no logs"),
    ],
)
def test_a_bad_equation_names_its_line_and_cause(identify, old, new, line, cause):
    message = refusal(identify, EQUATIONS.replace(old, new))
    assert f"p.toml, line {line}: " in message and cause in message


def test_equations_are_checked_before_the_logs_are_read(identify):
    text = EQUATIONS.replace("g*sin", "grav*sin") + '[data]\nlogs = ["absent.csv"]'
    assert "'grav'" in refusal(identify, text)


@pytest.mark.parametrize(
    ("place", "line"),
    [
        (("a", "b.c", "list", 0), 3),
        (("a", "b.c", "list", 1), 6),
        (("a", "b.c", "list", 2, 1), 7),
        (("a", "b.c", "list", 3, "y"), 8),
        (("a", "b.c", "next", "key", "inner"), 10),
        (("a", "b.c", "absent"), 1),
        (("empty",), 11),
        (("absent",), None),
    ],
)
def test_lines_are_found_through_strings_comments_and_nesting(place, line):
    text = '''[ a . "b.c" ]  # [other]
list = [
  """one,
  [fake]
  next = 1""",
  'two \\', [1,
  2],
  { x = "}", y = [] },
]
next.key = { inner = 1979-05-27 07:32:00 }
[empty]'''
    assert line_of(place, text) == line
