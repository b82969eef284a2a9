"""From the problem's [controller] table to the user's own controller."""

from ddneural.adapters.policies.reading import read_policy

__all__ = ["read_policy"]
