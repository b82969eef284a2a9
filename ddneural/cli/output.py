"""What `synthesize` and `demo` print at the end."""

from pathlib import Path

from ddneural.report.facts import (
    FURTHER_HELP,
    estimate_errors,
    key_figures,
    linear_law,
    lqr_caveat,
    lqr_verdict,
)
from ddneural.result import Result, labelled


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
        lines += _table([(figure.label, f"{figure.value} ({figure.note})") for figure in key_figures(result)])
        lines += filter(
            None, [linear_law(result), estimate_errors(result), lqr_verdict(result), lqr_caveat(result)]
        )
        if result.baseline is not None:
            lines.append("`ddneural simulate` runs both controllers from the same starts.")
    else:
        lines += [f"Not certified: {certificate.reason}", FURTHER_HELP]
    files = {"Controller": "controller.onnx", "Observer": "observer.onnx", "C source": "controller.c"}
    files |= {"Certificate": "certificate.json", "Report": "report.html"}
    lines.append("")
    lines += [f"{title}: {(folder / f).resolve()}" for title, f in files.items() if (folder / f).exists()]
    return "\n".join(lines)


def _table(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {text}" for label, text in rows]
