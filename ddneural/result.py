"""What `synthesize` and `verify` hand back."""

from dataclasses import dataclass, field
from typing import Any

from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate
from ddneural.runs import LogFile
from ddneural.system.design import Design
from ddneural.system.model import Model

CAUTION = "Caution: "
"""Begins each warning that limits what a certificate is worth. These are shown with the verdict."""


def labelled(warning: str) -> str:
    """As a line of the console."""
    return warning if warning.startswith(CAUTION) else f"Warning: {warning}"


@dataclass(frozen=True, eq=False)
class Result:
    """What a synthesis leaves. Without a proof `design` is the last candidate, if there was one.

    `baseline` is saturated LQR put through the same prover. `fit` is the identification's summary
    as plain JSON data. `slowest_period` is the longest control period that was proved, if one was sought.
    `logs` are the files that the model was made from. `extrapolated` names the states and inputs in which
    the certified loop goes where the logs have no samples.
    """

    problem: Problem
    model: Model
    design: Design | None
    certificate: Certificate
    baseline: "Result | None" = None
    fit: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    slowest_period: float | None = None
    logs: tuple[LogFile, ...] = ()
    extrapolated: tuple[str, ...] = ()

    @property
    def cautions(self) -> list[str]:
        """Those warnings that limit what the certificate is worth; none without one."""
        return [text for text in self.warnings if self.certificate.certified and text.startswith(CAUTION)]


def controller_label(result: Result) -> str:
    """For a legend or the head of a column."""
    if result.problem.controller:
        return "yours"
    trained = result.design.trained_controller if result.design else None
    return "linear" if trained and not trained.network.layers else "neural"


@dataclass(frozen=True)
class LogVerdict:
    """`faults` say where the logs leave the model's bounds. `known` says which logs made the result.

    An entry of `known` is None where the result is too old to tell. `mismatch` is each equation's rms
    error over its rms in the logs.
    """

    faults: tuple[str, ...]
    known: dict[str, bool | None]
    mismatch: dict[str, float]
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        words = {
            True: "is one of the logs that this result was made from",
            False: "is not one of the logs that this result was made from",
            None: "may or may not be one of this result's logs; it does not record them",
        }
        lines = [f"Warning: {warning}" for warning in self.warnings]
        lines += [f"{name} {words[known]}." for name, known in self.known.items()]
        if sizes := ", ".join(f"{name}' by {share:.2%}" for name, share in self.mismatch.items()):
            lines.append(f"The model misses {sizes} (rms, as a share of the logged motion).")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Verification:
    """`certificate` is what was proved just now; `mismatches` says which files disagree with it.

    `slowest_period` is the longest control period that was proved, in seconds, if one was sought.
    `logs` is what the check against logs found, if any were given.
    """

    certificate: Certificate
    mismatches: tuple[str, ...] = ()
    slowest_period: float | None = None
    notes: tuple[str, ...] = ()
    logs: LogVerdict | None = None

    @property
    def verified(self) -> bool:
        return self.certificate.certified and not self.mismatches and not (self.logs and self.logs.faults)

    def __bool__(self) -> bool:
        """So that `if verify(folder):` cannot pass a folder that failed."""
        return self.verified

    def __str__(self) -> str:
        proof = self.certificate
        if not proof.certified:
            return f"Not verified: {proof.reason}"
        if self.mismatches:
            title = "Not verified: the stored weights are proved, but the folder does not bear out its claim."
            advice = "Run synthesize again, or, if files were changed, restore them."
            return "\n".join([title, *(f"  - {mismatch}" for mismatch in self.mismatches), advice])
        if self.logs and self.logs.faults:
            title = "Not verified: the proof holds, but its model cannot have produced these logs."
            advice = "Do not use the certificate for this plant; run synthesize again with these logs."
            return "\n".join([title, *(f"  - {fault}" for fault in self.logs.faults), str(self.logs), advice])
        lines = [
            f"Verified: certified again in scope {proof.scope}, with level {proof.level:.6g} "
            f"and volume {proof.volume:.4g}. The exports match.",
            "The stored figures for LQR's region and the slowest rate are not part of this check.",
        ]
        if self.logs:
            lines += ["Nothing in the logs rules the model out.", str(self.logs)]
        if period := self.slowest_period:
            lines.append(f"Slowest control rate proved: {1 / period:.4g} Hz (a period of {period:.3g} s).")
        return "\n".join([*lines, *self.notes])
