"""The Arduino library, built for an Uno by Debian's tools and run under simavr."""

import csv
import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import uno_board
from law_results import raw_pid, walled_filter
from made_results import CART, CASES, STRICT_C, made_result, tool
from observed_results import COUNT
from uno_board import build, example, halting, measured, serial_lines

import ddneural
from ddneural.export.packages.arduino import arduino_library
from ddneural.export.packages.package import Source
from ddneural.export.packages.uno import estimated_needs
from ddneural.system.terms import parse_term

RELEASED = Path(__file__).parents[1] / "released"
on_an_uno = pytest.mark.skipif(
    bool(uno_board.missing_tool()), reason=f"{uno_board.missing_tool()} is missing"
)


def library(result, folder, name="controller"):
    return arduino_library(Source(result, b"{}"), folder / "libraries" / name)


def vectors_line(path, work):
    sketch = halting(example(path), 1)
    firmware, _, _, warnings = build(path, sketch, work, "#define RUN_TEST_VECTORS 1\n")
    assert not warnings
    return serial_lines(firmware)[1:3]


@on_an_uno
def test_the_vectors_pass_and_odd_names_stay_text(tmp_path):
    result = made_result(*CASES["odd"])
    verdict, header = vectors_line(library(result, tmp_path, "my θ; lib*").path, tmp_path)
    assert verdict == "# all test vectors pass"
    assert next(csv.reader([header]))[2:7] == [*result.model.states[1:], *result.model.inputs]


@on_an_uno
@pytest.mark.parametrize("result", [raw_pid, walled_filter])
def test_a_law_and_a_filter_pass_their_vectors(result, tmp_path):
    assert vectors_line(library(result(), tmp_path).path, tmp_path)[0] == "# all test vectors pass"


@on_an_uno
def test_the_sketch_says_when_the_arithmetic_is_too_coarse(tmp_path):
    path = library(raw_pid(), tmp_path).path
    source = path / "src" / "controller.c"
    source.write_text(source.read_text().replace("sinf(", "1.001f * sinf("))
    assert "outside the proof's allowance: it fails test vector " in vectors_line(path, tmp_path)[0]


@on_an_uno
def test_a_network_with_an_observer_fits_and_takes_under_10_ms_as_estimated(tmp_path):
    observed = ddneural.load(RELEASED / "format_2" / "observer")
    networks = made_result(
        {"states": {"x": {"range": (-1, 1)}, "v": {"range": (-1, 1)}}, "inputs": {"u": {}}}
    )
    # The sizes that training gives the tutorial's pendulum: 16 tanh in the controller and 32 in V.
    design = replace(
        observed.design,
        controller=replace(observed.design.controller, network=networks.design.controller.network),
        lyapunov=replace(observed.design.lyapunov, network=networks.design.lyapunov.network),
    )
    result = replace(observed, design=design)
    source, package = Source(result, b"{}"), library(result, tmp_path)
    found, needs = measured(source, package.path, tmp_path), estimated_needs(source)
    assert found["engaged"] and not found["warnings"] and found["cycles"] < 160_000
    assert [found[key] for key in needs._fields] == pytest.approx(needs, rel=0.25)


@on_an_uno
def test_the_sketch_keeps_the_period_counts_a_late_update_and_logs_what_verify_reads(tmp_path):
    path = library(raw_pid(), tmp_path).path
    plant = f"""double theta = 3.16, omega, torque; int updates; uint32_t sampled, worst;
    void readSensors(double *readings) {{
        const uint32_t now = micros();
        if (updates > 1 && updates < 100) {{ worst = max(worst, (uint32_t)labs(now - sampled - 10000)); }}
        sampled = now;
        readings[0] = round((theta - 1) / {COUNT});
        const double rate = -10 * sin(theta) - 0.1 * omega + 5 * torque;
        theta += 0.01 * omega + 0.00005 * rate, omega += 0.01 * rate;
        if (++updates == 200) {{ delay(10); }}
    }}
    void unused("""
    sketch = (
        example(path)
        .replace("void readSensors(", plant)
        .replace("(void)inputs[0]", "torque = 2 - inputs[0] * 4 / 255")
    )
    sketch = halting(sketch, 210).replace(uno_board.HALT, "Serial.println(worst);" + uno_board.HALT)
    *lines, worst = serial_lines(build(path, sketch, tmp_path)[0])
    rows = list(csv.DictReader(lines[1:]))
    assert int(worst) <= 24 and [float(row["time"]) for row in rows[:3]] == [0, 0.01, 0.02]
    assert rows[199]["late"] == "0" and int(rows[-1]["late"]) >= 1
    assert rows[0]["status"] == "2" and rows[-1]["status"] == "0"
    assert 1 + COUNT * float(rows[-1]['angle, "raw"']) == pytest.approx(3.1416, abs=0.01)

    from ddneural.adapters.reading import read_logs
    from ddneural.agreement import compare_with_logs

    (tmp_path / "serial.csv").write_text("\r\n".join(lines[:200]) + "\r\n")
    logs = read_logs(raw_pid().problem, tmp_path / "serial.csv")
    assert not compare_with_logs(raw_pid(), logs.runs, logs.recordings, logs.files, logs.warnings).faults


def test_the_table_s_tanh_is_within_the_proof_s_allowance_for_every_float(tmp_path):
    sources = library(raw_pid(), tmp_path).path / "src"
    # Within a cell of 2^-22 the table gives one answer, so its two ends stand for all floats in it.
    (tmp_path / "every.c").write_text("""#include <math.h>
        float ddneural_tanh(float);
        int main(void) {
            long k;
            for (k = 0; k <= 1L << 25; ++k) {
                const float x = (float)k / 4194304;
                const double y = (double)ddneural_tanh(x), exact = tanh((double)x);
                if (!(fabs(y - exact) < 1e-6 - 2.4e-7) || (double)ddneural_tanh(-x) != -y) { return 1; }
            }
            return !(ddneural_tanh(INFINITY) == 1 && ddneural_tanh(0) == 0 && isnan(ddneural_tanh(NAN)));
        }""")
    command = [tool("gcc"), *STRICT_C, "every.c", sources / "table_tanh.c", "-lm", "-o", "every"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "every"]).returncode == 0


def test_it_says_what_an_uno_cannot_do(tmp_path):
    notes = str(library(made_result(CART, (32,), (96, 96)), tmp_path))
    assert "will not fit on an Uno" in notes and "An Uno is too slow" in notes
    assert 'can round more than the proof allows for: "theta" by' in str(library(raw_pid(), tmp_path))
    law = replace(raw_pid().design.law, laws=(parse_term("exp(omega)", ["omega"]),))
    steep = replace(raw_pid(), design=replace(raw_pid().design, law=law))
    assert "exp is outside the proof's allowance" in str(library(steep, tmp_path))
    undelayed = made_result(CART | {"deployment": {"period": 0.05}}, (), ())
    assert "Give deployment.delay" in str(library(undelayed, tmp_path))
    assert not library(
        made_result(CART | {"deployment": {"period": 0.05, "delay": 0.05}}, (), ()), tmp_path
    ).notes


def test_an_edited_sketch_is_not_overwritten(tmp_path):
    sketch = library(raw_pid(), tmp_path).path / "examples" / "Control" / "Control.ino"
    sketch.write_text("// mine")
    with pytest.raises(ddneural.InputError, match=r"Control\.ino: is yours"):
        library(raw_pid(), tmp_path)
    assert sketch.read_text() == "// mine"


@pytest.mark.parametrize("kind", ["nominal", "format_2/observer"])
def test_the_command_verifies_an_earlier_format_and_records_its_certificate(run, tmp_path, kind):
    done = run("package", RELEASED / kind, "--for", "arduino", "--out", tmp_path / "library")
    record = json.loads((tmp_path / "library" / "extras" / "package.json").read_text())
    assert done.status == 0 and record["certificate_sha256"] in done.out
    assert ("covers no sampling" in done.out) == (kind == "nominal")
    kept = tmp_path / "library" / "extras" / "certificate.json"
    assert kept.read_bytes() == (RELEASED / kind / "certificate.json").read_bytes()


def test_no_proof_an_edit_and_an_unknown_target_are_refused_by_name(run, tmp_path):
    edited = shutil.copytree(RELEASED / "nominal", tmp_path / "edited")
    (edited / "controller.h").write_text("/* mine */")
    for folder, target, status, cause in (
        (RELEASED / "format_2" / "uncertified", "fmu", 1, "uncertified holds no proof"),
        (edited, "plant-fmu", 1, "controller.h: was changed"),
        (RELEASED / "nominal", "ardiuno", 2, "unknown target 'ardiuno'"),
    ):
        done = run("package", folder, "--for", target, "--out", tmp_path / "out")
        assert done.status == status and cause in done.err and not (tmp_path / "out").exists()
