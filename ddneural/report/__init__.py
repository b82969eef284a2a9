"""A result for people: the report, its figures and its wording."""
