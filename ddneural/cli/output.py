"""What `synthesize` and `demo` print at the end."""

from pathlib import Path

from ddneural.report.facts import FURTHER_HELP, LQR_CAVEAT, key_figures
from ddneural.result import Result


def summarise(result: Result, folder: Path) -> str:
    certificate = result.certificate
    lines = [f"Warning: {warning}" for warning in result.warnings]
    if lines:
        lines.append("")
    if certificate.certified:
        lines.append(f"Certified, in scope {certificate.scope}.")
        lines += _table([(figure.label, f"{figure.value} ({figure.note})") for figure in key_figures(result)])
        if result.baseline is not None:
            lines += [LQR_CAVEAT, "`ddneural simulate` runs both controllers from the same starts."]
    else:
        lines += [f"Not certified: {certificate.reason}", FURTHER_HELP]
    files = {"Controller": "controller.onnx", "Certificate": "certificate.json", "Report": "report.html"}
    lines.append("")
    lines += [f"{title}: {(folder / f).resolve()}" for title, f in files.items() if (folder / f).exists()]
    return "\n".join(lines)


def _table(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {text}" for label, text in rows]
