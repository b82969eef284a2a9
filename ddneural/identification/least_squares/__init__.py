"""The best single model."""
