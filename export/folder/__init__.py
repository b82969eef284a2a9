"""The output folder: writing it, reading it back and checking it."""
