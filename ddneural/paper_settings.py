"""The settings of `preset = "paper"`."""

from ddneural.tables import Table


class PaperSettings(Table):
    """The knobs of the paper's recipe."""
