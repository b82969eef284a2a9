"""Results on disk."""

from __future__ import annotations

import contextlib
import logging
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from ddneural.api.arguments import FilePath, with_settings
from ddneural.budget import Budget
from ddneural.result import Result


def save(result: Result, directory: FilePath, *, uncertified: bool = False) -> Result:
    """Write the certificate, the exports and the report of a result.

    Returns the result with a warning for whatever had to be set aside, which is also logged.

    Args:
        result: What `synthesize` or `load` returned.
        directory: The folder to write. An earlier result there is replaced. Files that you edited, and a
            certified result that this one may not match, are set aside in a subfolder.
        uncertified: Export the controller even without a proof.
    """
    saved = write_folder(result, Path(directory), uncertified, Budget())
    for warning in saved.warnings[len(result.warnings) :]:
        logging.getLogger("ddneural").warning(warning)
    return saved


def load(directory: FilePath) -> Result:
    """A saved result, with its stored verdict. To trust the verdict, `verify` it.

    Args:
        directory: A folder that `synthesize` or `save` wrote.
    """
    from ddneural.export.folder.result_folder import load_result

    result = load_result(Path(directory))
    # A folder can come from anyone, and must not decide which machine we talk to.
    problem = with_settings(result.problem, {"cluster": None})
    design = None if result.design is None else replace(result.design, problem=problem)
    return replace(result, problem=problem, design=design)


def load_the_report() -> None:
    """Beforehand, so that a Ctrl-C need not wait for it. If this fails, `write_folder` says so."""
    with contextlib.suppress(Exception):
        from ddneural.report.page import template

        template()


def write_folder(result: Result, directory: Path, uncertified: bool, budget: Budget) -> Result:
    from ddneural.export.folder.result_folder import save_result

    files, cut_short = {}, budget.spent
    try:
        from ddneural.report.page import render_report

        with threadpool_limits(1, "blas"):
            files["report.html"] = render_report(result, cut_short, budget.seconds_since_stop).encode()
    except Exception as error:  # Whatever goes wrong with a picture must not cost the proof.
        warning = f"report.html could not be made: {type(error).__name__}: {error}"
        result = replace(result, warnings=(*result.warnings, warning))
    set_aside = save_result(result, directory, files, uncertified, cut_short)
    return replace(result, warnings=(*result.warnings, *set_aside))
