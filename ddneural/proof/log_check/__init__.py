"""The gate that every certificate passes: can the model, within its bounds, have produced the logs?

It starts from the samples as they were logged, and shares no code with alignment or fitting, so that a
fault in those ends in a refusal. A path that they propose is integrated here again. The check is a necessary
condition, computed in floating point, and no proof.
"""

from ddneural.proof.log_check.verdict import LogCheck, check_logs

__all__ = ["LogCheck", "check_logs"]
