"""An ellipsoid and a saturated linear law, proposed for the proof by matrix inequalities."""
