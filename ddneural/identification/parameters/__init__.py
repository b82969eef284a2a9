"""Equations of motion: their parameters, fitted or given, and the set of plants that these allow."""
