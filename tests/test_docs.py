"""The manual's examples work as written."""

import ast
import importlib
import re
import runpy
import shlex
import shutil
import subprocess
import textwrap
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer.main
from observed_results import observed
from scipy.integrate import odeint

import ddneural
from ddneural.cli import commands as cli
from ddneural.export.folder.result_folder import save_result
from ddneural.synthesis.tracking import feedback_search, tuning

ROOT = Path(__file__).parents[1]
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


def without_blocks(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """As GitHub names headings: lower case, no punctuation, hyphens for spaces, and a count on repeats."""
    headings = re.findall(r"^#+ (.*)", without_blocks(page), re.MULTILINE)
    names = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{names[:k].count(name)}" if name in names[:k] else name for k, name in enumerate(names)}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", without_blocks(page))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@every_page
def test_links_lead_somewhere(page):
    assert not list(broken_links(page))


def test_a_link_to_a_missing_page_or_heading_counts_as_broken(tmp_path):
    (tmp_path / "other.md").write_text("## What `verify` can't do\n```sh\n# comment\n```\n")
    good = ["other.md", "other.md#what-verify-cant-do", "#here"]
    bad = ["gone.md", "other.md#here", "other.md#comment", "#there"]
    (tmp_path / "page.md").write_text("# Here\n" + " ".join(f"[text]({link})" for link in good + bad))
    assert list(broken_links(tmp_path / "page.md")) == bad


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


def paths_in(page):
    return re.findall(r"`((?:ddneural|adapters|export|sims)/[\w/.]*)`", (ROOT / "docs" / page).read_text())


@pytest.mark.parametrize("page", ["trust.md", "architecture.md"])
def test_the_source_paths_exist(page):
    assert paths_in(page) and not [path for path in paths_in(page) if not (ROOT / path).exists()]


def test_every_source_file_is_trusted_or_said_not_to_be():
    rows = paths_in("trust.md")
    assert len(set(rows)) == len(rows) and "ddneural/" not in rows
    folders = ("ddneural", "adapters", "export", "sims")
    files = [path.relative_to(ROOT).as_posix() for name in folders for path in (ROOT / name).rglob("*.py")]
    assert files and not [file for file in files if not file.startswith(tuple(rows))]


def test_the_trusted_share_goes_by_the_longest_path(tmp_path):
    page = "## Trusted\n| Proof | `export/` |\n## Not trusted\n| Plots | `export/plot.py` |\n"
    for name, text in {"docs/trust.md": page, "export/a.py": "1\n2\n", "export/plot.py": "3\n"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    count = runpy.run_path(str(ROOT / "benchmarks" / "trusted_share.py"))["lines_by_part"]
    assert count(tmp_path) == {("Proof", True): 2, ("Plots", False): 1}


def test_a_table_is_remade_by_the_command_above_it(tmp_path):
    tool = runpy.run_path(str(ROOT / "benchmarks" / "remake_tables.py"))
    listed = [command for page in tool["PAGES"] for command in tool["commands"](page.read_text())]
    assert len(set(listed)) == len(listed) > 0
    assert all((ROOT / command.split()[0]).is_file() for command in listed)
    lines = "| a |", "|---|", "| 2 |", "busy", "| 3 |", "| b |", "|---|", "| 4 |"
    (script := tmp_path / "a.py").write_text(f"print(*{lines}, sep='\\n')")
    page = "<!-- {0} -->\n| a |\n|---|\n{1}\n\n| 1 |\n\n<!-- {0} -->\n| b |\n|---|\n{2}\n".format
    tables, old = tool["measured"](str(script)), page(script, "| 1 |", "| 1 |")
    assert tool["with_tables"](old, str(script), tables) == page(script, "| 2 |\n| 3 |", "| 4 |")
    assert tool["with_tables"](old, str(script), tables[:1]) is None
    script.write_text(script.read_text() + "; raise SystemExit(1)")
    assert tool["measured"](str(script)) == []


def test_the_diagram_has_the_layers_that_are_enforced():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    ranks = {name: k for k, layer in enumerate(contract["layers"][1:]) for name in layer.split(" | ")}
    diagram = (ROOT / "docs" / "architecture.md").read_text().split("```")[1]
    drawn = [name for line in diagram.splitlines() for name in re.findall(r"\w+", line[:17])]
    assert sorted(drawn) == sorted(ranks) and drawn == sorted(drawn, key=ranks.get)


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


def acceleration(theta, omega, torque):
    return -19.7 * np.sin(theta) - 0.16 * omega + 5.3 * torque


def write_simulated_swings(path, seed):
    """500 Hz, noisy sensors, and swings that grow but never reach the top."""
    random, state, rows = np.random.default_rng(seed), np.zeros(2), []
    for k, step in enumerate(np.repeat(random.uniform(-1, 1, 60), 50)):
        energy = state[1] ** 2 / 2 + 19.7 * (1 - np.cos(state[0]))
        torque = step + np.sign(state[1] * (30 - energy))
        rows.append([0.002 * k, *(state + random.uniform(-1, 1, 2) * (2e-4, 0.02)), torque])
        state = odeint(lambda x, _, u: [x[1], acceleration(*x, u)], state, [0, 0.002], (torque,))[1]
    np.savetxt(path, rows, delimiter=",", header="time,position,velocity,torque", comments="")


def test_the_scales_for_degrees_and_rpm_give_the_plant_in_radians(tmp_path):
    write_simulated_swings(tmp_path / "swings.csv", seed=0)
    time, theta, omega, torque = np.loadtxt(tmp_path / "swings.csv", delimiter=",", skiprows=1).T
    log = {"time": time, "angle_deg": np.degrees(theta), "speed_rpm": np.degrees(omega) / 6, "u": torque}
    problem = tomllib.loads(blocks("docs/recording.md", "toml")[0])
    problem |= {"inputs": {"u": {"limits": [-2, 2]}}, "model": {"library": ["omega", "sin(theta)", "u"]}}
    fit = ddneural.identify(problem, log)
    assert fit.model([0.5, 2.0], [0.3]) == pytest.approx([2.0, acceleration(0.5, 2.0, 0.3)], rel=0.01)
    assert not fit.warnings


def wording(line):
    """Without its figures, and without the causes of an error, whose order turns on those."""
    line = re.sub(r"\w+ \d+%,?", "", line) if "±" in line else line
    return re.sub(r"[-+ ]*\d[\d.,]*(e[-+]\d+)?| +", " ", line).split()


def test_tutorial_from_an_encoders_log_to_a_pendulum_that_follows_set_points_in_c(run, tmp_path, monkeypatch):
    page, printed = "docs/tutorial.md", {}

    def stop_at_the_first_proof(budget, activity):
        """The tutorial's Ctrl-C. Unlike a time limit, it does not depend on the machine's load."""
        if "proved so far" in activity:
            budget.stop()

    monkeypatch.setattr("ddneural.budget.Budget.report", stop_at_the_first_proof)
    monkeypatch.chdir(tmp_path)
    (rig_script, loop_script), rig = blocks(page, "python"), {}
    exec(rig_script, rig)
    problem, set_points = blocks(page, "toml")
    Path("pendulum.toml").write_text(problem)
    Path("servo.toml").write_text(problem.replace("[states.theta]\n", f"[states.theta]\n{set_points}"))
    for arguments in commands(page):
        if "servo.toml" in arguments:
            monkeypatch.setattr("ddneural.budget.Budget.report", lambda budget, activity: None)
            monkeypatch.setattr(tuning, "_SEARCHES", [(strides, 10) for strides, _ in tuning._SEARCHES[:2]])
            monkeypatch.setattr(feedback_search, "_TRIALS", 15)
        done = run(*arguments)
        assert done.status == 0, done.out + done.err
        printed["servo" if "servo.toml" in arguments else arguments[0]] = done.out

    result = ddneural.load("result")
    fitted = [entry["value"] for entry in result.fit["equations"]["omega"].values()]
    assert fitted == pytest.approx([-0.8, -19.6, 5.3], abs=0.15)
    proof, warm_up = result.certificate, result.model.observer.warm_up
    assert proof.scope == "deployed" and proof.volume >= 3 and proof.inner_volume < 0.1 * proof.volume
    assert printed["verify"].startswith("Verified") and warm_up * rig["PERIOD"] <= 0.2

    # Which controller is better in a row may turn on the last digits, and so may any figure.
    for name, quoted in zip(
        ("identify", "synthesize", "simulate", "servo"), blocks(page, "text"), strict=True
    ):
        said, shown = (re.sub(r"  (linear|LQR)$", "", text, flags=re.M) for text in (printed[name], quoted))
        lines = [wording(line) for line in said.splitlines()]
        assert not [line for line in shown.splitlines() if wording(line) not in lines]

    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    Path("tick.c").write_text(blocks(page, "c")[0])
    (compiler,) = (block for block in blocks(page, "sh") if block.startswith("cc "))
    subprocess.run([*shlex.split(compiler), "-Wall", "-Werror"], check=True)
    exec(loop_script, rig)
    misses = np.abs(np.array(rig["angles"]) - rig["asked"]).reshape(4, -1)
    assert misses[:, -100:].max() <= ddneural.load("servo").certificate.final_error[0] < 0.02


def test_the_robots_onnx_example_pushes_towards_upright(tmp_path, monkeypatch):
    save_result(observed("pendulum"), tmp_path / "result")
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/robot.md", "python")[0], names := {})
    assert -2 <= names["torque"] < 0
