"""Inequalities over boxes, in the form that every back end takes."""
