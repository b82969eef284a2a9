"""From files to runs."""

from ddneural.adapters.draft import draft_problem
from ddneural.adapters.log_summary import LogSummary, inspect_log
from ddneural.adapters.reading import read_runs

__all__ = ["LogSummary", "draft_problem", "inspect_log", "read_runs"]
