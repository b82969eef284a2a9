"""Proposes the controller of a loop with memory, and the numbers of its proof by gains."""
