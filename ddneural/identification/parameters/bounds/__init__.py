"""The set of plants around the equations: as the problem gives it, as the logs guarantee it, or estimated."""
