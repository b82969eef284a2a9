import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from ddneural.errors import InputError
from ddneural.problem import Problem, State, parse_problem
from ddneural.problem import schema as tables
from ddneural.problem.file import guessed_lines, load_problem

DOCS = Path(__file__).resolve().parents[2] / "docs"
TEXT = """[data]
logs = ["a.csv"]  # 20 °C
time = "time"

[states.theta]
equilibrium = 3.14
range = [0.14, 6.14]
rate = "omega"

[states.omega]
range = [-9, 9]

[inputs.torque]
limits = [-2, 2]

[model]
library = ["omega", "sin(theta)", "torque"]
"""


def load(folder, content):
    (folder / "p.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_problem(folder / "p.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_saved_forms(encoding, line_end, tmp_path):
    content = TEXT.replace("\n", line_end).replace("time = ", "time\u00a0= ").encode(encoding)
    assert load(tmp_path, content) == parse_problem(tomllib.loads(TEXT), tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("limits", "limit", "line 14: inputs.torque.limit: unknown key; did you mean 'limits'"),
        ("range = [-9", "Range = [-9", "line 11: states.omega.Range: unknown key; did you mean 'range'"),
        ("[model]", "[modle]", "line 16: modle: unknown key; did you mean 'model'"),
        ("limits", "range", "belongs in another table"),
        ("[data]", 'source = "x"\n[data]', "line 1: source: unknown key"),
        ("range = [-9, 9]", "", "line 10: states.omega.range: is required"),
        ("[-9, 9]", "[9, -9]", "line 11: states.omega.range: must be [low, high]"),
        ("[-9, 9]", "[-9]", "must be two numbers"),
        ("[-9, 9]", "[-9, 0, 9]", "must be two numbers"),
        ("[-9, 9]", "[-9, inf]", "must be a finite number"),
        ("[-9, 9]", '["-9", 9]', "(entry 1): must be a number, not '-9'"),
        ("3.14", "true", 'line 6: states.theta.equilibrium: must be a number or "solve", not true'),
        ("3.14", "6.14", "line 6: states.theta.equilibrium: 6.14 must lie strictly inside"),
        ("[-2, 2]", "[-2, 2]\nequilibrium = 2", "line 15: inputs.torque.equilibrium"),
        ('rate = "omega"', 'rate = "omeg"', "line 8: states.theta.rate: 'omeg' is not another state"),
        ('rate = "omega"', 'rate = "theta"', "is not another state"),
        ('rate = "omega"', 'rate = "omega"\nlibrary = ["1"]', "is not fitted"),
        ('rate = "omega"', 'rate = "omega"\nmeasured = false', "a state that nothing measures"),
        ('rate = "omega"', "angle = 1", "must be true or false"),
        ("[-9, 9]", "[-9, 9]\nequilibrium = 1", "line 12: states.omega.equilibrium: must be 0"),
        ("[-9, 9]", '[-9, 9]\nmeasured = false\ncolumn = "v"', "has no meaning"),
        ("[-9, 9]", "[-9, 9]\nderivative_noise = 1", "no 'derivative_column'"),
        ("[-9, 9]", "[-9, 9]\nnoise = -1", "must be greater than or equal to 0"),
        ("[-9, 9]", "[-9, 9]\nscale = 0", "must not be 0"),
        ("inputs.torque", "inputs.omega", "line 13: inputs.omega: a state has the same name"),
        ("inputs.torque", "inputs.2", "for a number"),
        ("[inputs.torque]\nlimits = [-2, 2]", "[inputs]", "at least one"),
        ('time = "time"', 'time = "time"\nperiod = 0.1', "line 4: data.period"),
        ('time = "time"', 'time_unit = "sec"', "must be 's', 'ms'"),
        ('time = "time"', 'encoding = "hex"', "no known encoding"),
        ("[model]", "[synthesis]\nstate_weights = {thet = 1}\n[model]", "did you mean 'theta'"),
        (
            "[model]",
            "[synthesis]\ninput_weights = {torque = 0}\n[model]",
            "line 17: synthesis.input_weights.torque",
        ),
        ("[model]", "[synthesis.paper]\n[model]", 'only with preset = "paper"'),
        ("[model]", "[deployment]\ndelay = 1\n[model]", "deployment.period: is required"),
        ("3.14", "pi", "pi is 3.14159"),
        ("3.14", "3,14", "decimal point"),
        ('"a.csv"', '"C:\\logs\\a.csv"', 'as in "C:/logs/a.csv"'),
        ('"time"', "“time”", "plain quotes"),
        ("3.14", "[" * 5000, "nested too deep"),
        ("[data]", "```toml\n[data]", "remove this line"),
        (TEXT, "", "empty"),
        (TEXT, "#" * 1_000_001, "at most 1,000,000 bytes"),
    ],
    ids=lambda text: text[:25],
)
def test_a_mistake_names_its_place_and_cause(old, new, expected, tmp_path):
    with pytest.raises(InputError) as caught:
        load(tmp_path, TEXT.replace(old, new, 1))
    assert str(caught.value).startswith(str(tmp_path / "p.toml")) and expected in str(caught.value)


def test_a_stray_byte_garbles_no_other_line(tmp_path):
    problem = load(tmp_path, TEXT.replace('"time"', '"Zeit_ü"').encode() + b"# 20 \xb0C\n")
    assert problem.data.time == "Zeit_ü" and not list(guessed_lines(problem))


def test_a_guessed_code_page_is_named_until_the_file_is_utf_8(tmp_path):
    text = TEXT.replace('"time"', '"时间"')
    (warning,) = guessed_lines(load(tmp_path, text.encode("gbk")))
    assert "line 3" in warning and "save the file as UTF-8" in warning
    problem = load(tmp_path, text)
    assert problem.data.time == "时间" and not list(guessed_lines(problem))


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot read"):
        load_problem(tmp_path / "absent.toml")


def test_python_gets_the_same_errors():
    mapping = tomllib.loads(TEXT.replace("limits", "limit"))
    for build in (parse_problem, Problem.model_validate, lambda keys: Problem(**keys)):
        with pytest.raises(InputError, match=r"^inputs\.torque\.limit: unknown key"):
            build(mapping)
    with pytest.raises(InputError, match="strictly inside"):
        State(range=(1, 2))
    assert State(range=np.array([-1, 2]), equilibrium=np.int64(1)) == State(
        range=(-1.0, 2.0), equilibrium=1.0
    )


def test_a_problem_survives_json():
    extra = (
        '[synthesis]\npreset = "paper"\nlyapunov_layers = [4]\n[synthesis.paper]\n[deployment]\nperiod = 0.1'
    )
    problem = parse_problem(tomllib.loads(TEXT.replace("[-9, 9]", "[-9, 9]\nmeasured = false") + extra))
    assert parse_problem(problem.model_dump(mode="json")) == problem
    assert Problem.model_validate_json(problem.model_dump_json()) == problem


@pytest.mark.parametrize(
    ("heading", "table"),
    [
        ("[data]", tables.Data),
        ("[states.NAME]", tables.State),
        ("[inputs.NAME]", tables.Input),
        ("[model]", tables.ModelSettings),
        ("[deployment]", tables.Deployment),
        ("[synthesis]", tables.Synthesis),
    ],
)
def test_the_manual_has_every_key_and_no_other(heading, table):
    section = (DOCS / "problem-file.md").read_text("utf-8").split(f"## `{heading}`")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == set(table.model_fields)


def test_the_manual_says_once_what_each_key_does_to_the_claim():
    section = (DOCS / "problem-file.md").read_text("utf-8").split("## What each key does")[1]
    cells = [row.split("|")[1] for row in section.split("\n\n")[2].splitlines()]
    owners = {
        "states.*": tables.State,
        "inputs.*": tables.Input,
        "model": tables.ModelSettings,
        "deployment": tables.Deployment,
        "synthesis": tables.Synthesis,
    }
    keys = [
        "data.*",
        "parameters",
        "definitions",
        "constraints",
        "controller",
        *(f"{name}.{key}" for name in owners for key in owners[name].model_fields),
    ]
    assert sorted(re.findall("`(.*?)`", " ".join(cells))) == sorted(keys)
    assert {key.split(".")[0] for key in keys} == set(Problem.model_fields) - {"source"}


def test_the_manuals_examples_are_problems():
    for page in ("problem-file.md", "logs.md"):
        examples = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
        assert examples and all(parse_problem(tomllib.loads(example)).states for example in examples)
