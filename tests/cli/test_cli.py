import io
import json
import os
import signal
import subprocess
import sys
import threading
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from drawn_results import without_proof

import ddneural
from ddneural.cli import progress as cli_progress

COMMAND = [sys.executable, "-m", "ddneural"]


def imported_by(*arguments):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ddneural", *map(str, arguments)],
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stdout
    return process.stdout, {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def certificate_in(folder):
    return json.loads((folder / "certificate.json").read_text())


def test_help_lists_the_commands_and_loads_nothing_heavy():
    text, modules = imported_by("--help")
    for command in ("demo", "inspect", "init", "identify", "synthesize", "verify", "simulate"):
        assert f"\n  {command} " in text
    assert "typer" in modules
    assert not modules & {"numpy", "pydantic", "rich"}


def test_version_is_the_projects(run):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    done = run("--version")
    assert (done.status, done.out) == (0, f"ddneural {project['version']}\n")


def test_demo_is_certified_and_says_where_the_report_is(demo_folder):
    out, err = ((demo_folder.parents[1] / name).read_text() for name in ("demo.out", "demo.err"))
    assert f"Report: {(demo_folder / 'report.html').resolve()}" in out
    assert " s] " in err and " s] " not in out
    assert certificate_in(demo_folder)["status"] == "certified"
    assert "could not" not in (demo_folder / "report.html").read_text()


def test_demo_runs_an_edited_problem_file_and_keeps_it(run, folder, learner):
    problem = folder / "problem.toml"
    problem.write_text(edited := problem.read_text() + "\n[synthesis]\nseed = 77\n")
    done = run("demo", "--out", folder)
    assert done.status == 0 and "as you edited it" in done.out
    assert problem.read_text() == edited
    assert learner.calls[0].problem.synthesis.seed == 77


def test_demo_leaves_another_plants_folder_alone(run, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run("demo", "lorenz", "--out", folder).status == 2
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_inspect_init_and_identify(run, demo_folder):
    log = demo_folder / "logs.csv"
    signals = json.loads(run("inspect", log, "--json").out)["signals"]
    assert signals["omega"]["count"] == len(log.read_text().splitlines()) - 1
    assert "[states." in run("init", log).out
    equations = json.loads(run("identify", demo_folder / "problem.toml", "--json").out)["equations"]
    assert equations["omega"]["sin(theta)"]["value"] == pytest.approx(9.81 / 2, rel=1e-3)


def test_identify_takes_other_logs(run, folder):
    (folder / "logs.csv").rename(folder / "moved.csv")
    assert run("identify", folder / "problem.toml").status == 2
    assert "omega' =" in run("identify", folder / "problem.toml", "--log", folder / "moved.csv").out


def test_what_a_library_prints_stays_out_of_the_json(run, demo_folder, monkeypatch):
    summary = ddneural.inspect(demo_folder / "logs.csv")
    monkeypatch.setattr("ddneural.adapters.inspect_log", lambda path: print("chatter") or summary)
    done = run("inspect", "any.csv", "--json")
    assert "signals" in json.loads(done.out) and "chatter" in done.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("demo pendulm", "'pendulum'"),
        ("synthesize absent.toml --out new", "absent.toml"),
        ("synthesize problem.toml", "--out"),
        ("synthesize problem.toml --out logs.csv", "logs.csv"),
        ("synthesize problem.toml --out logs.csv/below", "logs.csv"),
        ("synthesize problem.toml --out new --seed -1", "seed"),
        ("synthesize problem.toml --out new --time-limit 0", "time_limit"),
        ("synthesize problem.toml --out new --time-limit nan", "time_limit"),
        ("inspect [bold]absent[/red].csv", "[bold]absent[/red].csv"),
        ("verify absent", "absent"),
        ("verify . --backend z3", "z3"),
        ("verify . --time-limit -1", "time limit"),
        ("simulate . --plant pendulm", "'pendulum'"),
    ],
)
def test_bad_arguments_exit_2_before_any_training(run, folder, learner, monkeypatch, arguments, cause):
    monkeypatch.chdir(folder)
    done = run(*arguments.split())
    assert done.status == 2 and cause in done.err and not done.out
    assert not learner.calls and not (folder / "new").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("problem.toml", "\nlimits", "\nlimit", "'limits'"),
        ("problem.toml", "sin(", "sine(", "'sin'"),
        ("problem.toml", "[states.theta]", "[states.theta]\nequilibrium = 99", "equilibrium"),
        ("logs.csv", "omega", "omegas", "omegas"),
    ],
)
def test_bad_files_exit_2_before_any_training(run, folder, learner, file, old, new, cause):
    edit(folder / file, old, new)
    done = run("synthesize", folder / "problem.toml", "--out", folder)
    assert done.status == 2 and cause in done.err and file in done.err
    assert not learner.calls


def test_flags_replace_the_problems_settings(run, folder, learner, tmp_path):
    problem = folder / "problem.toml"
    problem.write_text(problem.read_text() + "\n[synthesis]\nseed = 1\ntime_limit = 9\ndecay_rate = 0.25\n")
    assert run("synthesize", problem, "--out", tmp_path / "a", "--seed", 0, "--time-limit", 500).status == 0
    (call,) = learner.calls
    settings = call.problem.synthesis
    assert (settings.seed, settings.time_limit, settings.decay_rate) == (0, 500, 0.25)
    assert 9 < call.remaining < 496


def test_no_proof_exits_1_with_a_report_and_no_controller_unless_asked(run, folder, learner):
    learner.answer = without_proof(learner.answer)
    done = run("synthesize", folder / "problem.toml", "--out", folder)
    assert done.status == 1 and "V <u>rises</u> somewhere" in done.out and "[deployment]" in done.out
    assert ".md" not in done.out + (folder / "report.html").read_text()  # the wheel has no docs
    assert not list(folder.glob("controller.*"))
    assert "Not certified" in (folder / "report.html").read_text()
    assert run("synthesize", folder / "problem.toml", "--out", folder, "--uncertified").status == 1
    assert (folder / "controller.onnx").exists()
    assert run("verify", folder).status == 1


@pytest.mark.parametrize("error", [ZeroDivisionError("oops"), MemoryError(), SystemError("oops")])
def test_an_unexpected_error_is_no_success_and_no_traceback(run, folder, learner, error):
    def fail(budget):
        raise error

    learner.meanwhile = fail
    done = run("synthesize", folder / "problem.toml", "--out", folder)
    assert done.status == 1 and type(error).__name__ in done.err and "Traceback" not in done.err
    assert run("verify", folder).status == 0


def test_a_broken_report_does_not_cost_the_proof(run, folder, learner, monkeypatch):
    monkeypatch.setattr("ddneural.report.page.render_report", lambda *_: 1 / 0)
    done = run("synthesize", folder / "problem.toml", "--out", folder)
    assert done.status == 0 and "report.html could not be made" in done.out
    assert not (folder / "report.html").exists()  # the earlier one would describe another result
    assert run("verify", folder).status == 0


def test_verify_loads_only_the_prover_and_the_exports(folder):
    text, modules = imported_by("verify", folder)
    assert text.startswith("Verified") and "numpy" in modules
    assert not modules & {"torch", "cvxpy", "pandas", "control", "matplotlib"}


@pytest.mark.parametrize("name", ["controller.onnx", "controller.c", "controller.casadi"])
def test_verify_refuses_an_edited_export(run, folder, name):
    content = bytearray((folder / name).read_bytes())
    content[len(content) // 2] ^= 1
    (folder / name).write_bytes(content)
    done = run("verify", folder)
    assert done.status == 1 and name in done.out


def test_verify_trusts_no_stored_verdict(run, folder):
    """The whole folder is consistent, and says "certified" of a controller that pushes the wrong way."""
    result = ddneural.load(folder)
    controller = result.design.controller
    wrong = replace(controller, saturation=replace(controller.saturation, span=-controller.saturation.span))
    ddneural.save(replace(result, design=replace(result.design, controller=wrong), baseline=None), folder)
    assert certificate_in(folder)["status"] == "certified"
    done = run("verify", folder)
    assert done.status == 1 and done.out.startswith("Not verified")


def test_verify_out_of_time_is_no_proof(run, folder):
    done = run("verify", folder, "--time-limit", 1e-9)
    assert done.status == 1 and "time limit was reached" in done.out


def test_verify_writes_smtlib_and_finds_the_slowest_rate(run, folder, tmp_path):
    done = run("verify", folder, "--smtlib", tmp_path / "smt", "--slowest-rate")
    assert done.status == 0 and " Hz" in done.out
    scripts = list((tmp_path / "smt").glob("*.smt2"))
    assert scripts and all("(check-sat)" in script.read_text() for script in scripts)


def test_simulate_on_the_true_plant(run, demo_folder):
    answer = json.loads(run("simulate", demo_folder, "--plant", "pendulum", "--json").out)
    assert "pendulum" in answer["plant"] and answer["neural"]["converged"] == 1
    assert any("controller.onnx" in note for note in answer["notes"])


def test_the_time_limit_ends_a_real_run_cleanly(run, folder):
    done = run("synthesize", folder / "problem.toml", "--out", folder, "--time-limit", 0.001)
    assert done.status == 1 and "time limit was reached" in done.out
    assert certificate_in(folder)["status"] == "not certified" and (folder / "report.html").exists()


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_keeps_the_best_proof_of_a_real_run(run, demo_folder, tmp_path):
    command = [*COMMAND, "synthesize", demo_folder / "problem.toml", "--out", tmp_path, "--time-limit", "900"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert any("proved so far" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 0, out + err
    assert "Traceback" not in err
    assert run("verify", tmp_path).status == 0


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_repeats_while_nothing_happens(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

        def flush(self):
            if self.getvalue().count("[red]slow") >= 3:
                repeated.set()

    for name in ("_TICK", "_SHORTEST_GAP", "_LONGEST_GAP"):
        monkeypatch.setattr(cli_progress, name, 0.001)
    stream, repeated = Stream(), threading.Event()
    with cli_progress.ProgressLine(stream, "starting") as progress:
        progress("[red]slow\x1b[2J")
        assert repeated.wait(60)
    assert "\x1b" not in stream.getvalue()
    assert ("\r" in stream.getvalue(), "\n" in stream.getvalue()) == (terminal, not terminal)
