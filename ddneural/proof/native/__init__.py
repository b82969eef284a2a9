"""The native back end: Taylor models, and branch and bound."""
