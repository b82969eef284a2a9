"""The answer of `verify`."""

from dataclasses import dataclass

from ddneural.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Verification:
    """`certificate` is what was proved just now; `mismatches` says which files disagree with it.

    `slowest_period` is the longest control period that was proved, in seconds, if one was sought.
    """

    certificate: Certificate
    mismatches: tuple[str, ...] = ()
    slowest_period: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def verified(self) -> bool:
        return self.certificate.certified and not self.mismatches

    def __bool__(self) -> bool:
        """So that `if verify(folder):` cannot pass a folder that failed."""
        return self.verified

    def __str__(self) -> str:
        proof = self.certificate
        if not proof.certified:
            return f"Not verified: {proof.reason}"
        if self.mismatches:
            title = "Not verified: the stored weights are proved, but the folder does not match them."
            advice = "Restore the original files, or run synthesize again."
            return "\n".join([title, *(f"  - {mismatch}" for mismatch in self.mismatches), advice])
        lines = [
            f"Verified: certified again in scope {proof.scope}, with level {proof.level:.6g} "
            f"and volume {proof.volume:.4g}. The exports match.",
            "The stored figures for LQR's region and the slowest rate are not part of this check.",
        ]
        if period := self.slowest_period:
            lines.append(f"Slowest control rate proved: {1 / period:.4g} Hz (a period of {period:.3g} s).")
        return "\n".join([*lines, *self.notes])
