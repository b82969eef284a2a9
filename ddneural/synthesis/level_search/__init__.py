"""Guesses at the numbers that make a proof. Samples and solvers live here; none of it is trusted."""
