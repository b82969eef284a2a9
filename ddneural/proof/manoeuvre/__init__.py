"""The proof that a manoeuvre takes every start into the region. docs/manoeuvre.md derives it."""
