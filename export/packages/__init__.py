"""A verified folder, made ready for a tool or a board: FMUs and an Arduino library."""
