"""The manual's examples work as written."""

import ast
import importlib
import json
import re
import shlex
import shutil
import textwrap
import tomllib
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import typer.main

import ddneural
from ddneural import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(cli.app).commands
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    found = re.findall(rf"^ *```{language}\n(.*?)^ *```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    return [textwrap.dedent(block) for block in found]


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()]
    return [
        shlex.split(line.split(" > ")[0], comments=True)[1:] for line in lines if line.startswith("ddneural ")
    ]


def run_python(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)
    return names


@every_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose):
        assert (page.parent / target).exists(), target


@every_page
def test_examples_parse_and_name_what_exists(page):
    for block in blocks(page, "toml"):
        tomllib.loads(block)
    for name, *arguments in commands(page):
        COMMANDS[name].make_context(name, arguments)
    for node in (node for block in blocks(page, "python") for node in ast.walk(ast.parse(block))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ddneural"):
            for alias in node.names:
                if not hasattr(importlib.import_module(node.module), alias.name):
                    importlib.import_module(f"{node.module}.{alias.name}")


def test_the_readme_lists_every_page_and_the_reference_every_option():
    readme, reference = PAGES[0].read_text(), (ROOT / "docs" / "api.md").read_text()
    assert all(f"(docs/{page.name})" in readme for page in PAGES[1:])
    for name, command in COMMANDS.items():
        rows = re.search(rf"^\| `{name} .*?(?=\n\| `|\n\n)", reference, re.DOTALL | re.MULTILINE)[0]
        options = {option for parameter in command.params for option in parameter.opts if option[:2] == "--"}
        assert options == set(re.findall(r"`(--[a-z-]+)", rows))


@pytest.mark.parametrize(("page", "printed"), [("README.md", "Verified"), ("docs/api.md", "True")])
def test_python_examples(page, printed, demo_folder, learner, tmp_path, monkeypatch, capsys):
    """Both pages pose the demo's problem, so the demo's proof stands in for training it again."""
    shutil.copytree(demo_folder.parent, tmp_path / "ddneural-demo")
    monkeypatch.chdir(tmp_path)
    run_python(page)
    assert f"\n{printed}" in capsys.readouterr().out
    (call,) = learner.calls
    points = np.random.default_rng(0).normal(size=(20, 2)), np.ones((20, 1))
    np.testing.assert_allclose(call.model(*points), learner.answer.model(*points), atol=1e-2)
    np.testing.assert_array_equal(call.problem.ranges, learner.answer.problem.ranges)
    np.testing.assert_array_equal(call.problem.limits, learner.answer.problem.limits)


def test_exporting_again_mends_a_folder(folder, monkeypatch, capsys):
    (folder / "controller.c").write_text("edited")
    monkeypatch.chdir(folder.rename(folder.with_name("result")).parent)
    run_python("docs/troubleshooting.md")
    assert capsys.readouterr().out.startswith("Verified")


def test_tutorial_from_hardware_logs_to_a_balanced_pendulum(shared, run, tmp_path, monkeypatch, capsys):
    page = "docs/tutorial.md"
    monkeypatch.chdir(tmp_path)
    for name in ("ddp.csv", "dircol.csv"):
        shutil.copy(shared / "logs" / "hardware" / "dfki_pendulum" / name, name)
    problem, addition = blocks(page, "toml")
    Path("pendulum.toml").write_text(problem)
    Path("deployed.toml").write_text(problem + addition)
    assert ddneural.load_problem("deployed.toml").scope == "deployed"
    *quick, slow = commands(page)
    for arguments in quick:
        done = run(*arguments)
        assert done.status == 0, done.out + done.err

    certificate, fit = json.loads(Path("result/certificate.json").read_text()), ddneural.load("result").fit
    gravity, friction, gain = (
        fit["equations"]["omega"][t]["value"] for t in ("sin(theta)", "omega", "torque")
    )
    assert gravity == pytest.approx(-19.6, abs=1) and gain == pytest.approx(5.3, abs=0.5)
    assert certificate["volume"] >= 15
    assert any("outside the data" in warning for warning in certificate["warnings"])

    session, theta, omega = onnxruntime.InferenceSession("result/controller.onnx"), np.pi - 0.3, 0.0
    for _ in range(10_000):
        torque = session.run(["actions"], {"obs": np.float32([[theta, omega]])})[0].item()
        assert abs(torque) <= 2
        omega += 1e-3 * (gravity * np.sin(theta) + friction * omega + gain * torque)
        theta += 1e-3 * omega
    assert (theta, omega) == pytest.approx((np.pi, 0), abs=1e-3)

    # The deployed proof takes minutes, and its folder has the same files.
    assert slow == ["synthesize", "deployed.toml", "--out", "deployed"]
    Path("result").rename("deployed")
    assert 0 < run_python(page)["torque"] <= 2
