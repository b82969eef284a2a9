"""result.json: a whole result as plain data, and back."""
