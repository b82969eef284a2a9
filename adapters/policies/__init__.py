"""From the problem's [controller] table to the user's own controller."""

from ddneural.adapters.policies.controller_table import read_law, read_policy

__all__ = ["read_law", "read_policy"]
