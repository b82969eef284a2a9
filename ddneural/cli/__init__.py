"""The command line."""

from ddneural.cli.commands import main

__all__ = ["main"]
