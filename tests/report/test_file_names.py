import os
import tomllib
from dataclasses import replace

from drawn_results import drawn_result, one_state
from log_samples import RUN

from ddneural.adapters import draft_problem, read_runs
from ddneural.problem import parse_problem
from ddneural.report.page import render_report

NAME = os.fsdecode(b"Pr\xfcfstand.csv")


def test_a_file_name_that_is_not_utf_8_does_not_cost_the_report():
    result = replace(drawn_result(*one_state()), warnings=(f"{NAME}: split at 1 gap",))
    assert b"Pr?fstand.csv: split" in render_report(result).encode()


def test_a_draft_can_be_saved_and_finds_such_a_file(tmp_path):
    RUN.to_csv(tmp_path / NAME, index=False)
    (run,), _ = read_runs(parse_problem(tomllib.loads(draft_problem(tmp_path / NAME).encode().decode())))
    assert len(run.time) == len(RUN)
