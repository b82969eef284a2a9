"""Proposes a safety filter: its set, its backup law and its margins."""
