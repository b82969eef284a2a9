"""The proof of a safety filter. docs/filter.md derives it."""
