"""Built-in plants, simulators and closed loops."""
