"""The paper's own training recipe."""
