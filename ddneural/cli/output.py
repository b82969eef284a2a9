"""What `synthesize` and `demo` print at the end."""

from pathlib import Path

import numpy as np

from ddneural.report.facts import (
    FURTHER_HELP,
    estimate_errors,
    key_figures,
    linear_law,
    lqr_caveat,
    lqr_verdict,
)
from ddneural.report.simulated import comparison_of
from ddneural.result import Result, labelled
from ddneural.sims.performance.guarantee import Guarantee


def summarise(result: Result, folder: Path) -> str:
    certificate = result.certificate
    lines = [labelled(warning) for warning in result.warnings]
    if lines:
        lines.append("")
    if certificate.certified:
        verdict = "Your controller is certified" if result.problem.controller else "Certified"
        lines.append(f"{verdict}, in scope {certificate.scope}.")
        if result.extrapolated:
            lines.append(
                f"It goes beyond its logs in {', '.join(result.extrapolated)}; see the cautions above."
            )
        lines += ["", *Guarantee.of(result).lines(), ""]
        lines += _table([(figure.label, f"{figure.value} ({figure.note})") for figure in key_figures(result)])
        lines += filter(
            None, [linear_law(result), estimate_errors(result), lqr_verdict(result), lqr_caveat(result)]
        )
        lines += ["", *_expected(result)]
    else:
        lines += [f"Not certified: {certificate.reason}", FURTHER_HELP]
    files = {
        "Controller": "controller.onnx",
        "Filter": "filter.onnx",
        "Observer": "observer.onnx",
        "C source": "controller.c",
    }
    files |= {"Certificate": "certificate.json", "Report": "report.html"}
    lines.append("")
    lines += [f"{title}: {(folder / f).resolve()}" for title, f in files.items() if (folder / f).exists()]
    return "\n".join(lines)


def _expected(result: Result) -> list[str]:
    try:
        with np.errstate(all="ignore"):
            comparison = comparison_of(result)
    except Exception as error:  # Whatever goes wrong with a simulation must not hide the verdict.
        return [f"The closed loop could not be simulated: {error}"]
    table = [f"  {line}" for line in comparison.table()] if comparison else []
    return ["Expected, not proved:", *table, "`ddneural simulate` says how these were found."]


def _table(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {text}" for label, text in rows]
