"""Whether the plant and the controller really rest at the equilibrium."""
