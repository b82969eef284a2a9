"""The plants to simulate: built-in ones, the user's own, and other simulators."""
