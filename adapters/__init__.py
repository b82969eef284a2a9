"""From files to runs."""

from ddneural.adapters.draft import draft_problem
from ddneural.adapters.reading import read_runs
from ddneural.adapters.summary import LogSummary, inspect_log

__all__ = ["LogSummary", "draft_problem", "inspect_log", "read_runs"]
