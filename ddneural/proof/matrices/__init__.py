"""The proof by matrix inequalities, for a quadratic V and a saturated linear law."""
