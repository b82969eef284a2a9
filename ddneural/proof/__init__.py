"""Everything that a certificate rests on. Nothing in here imports torch."""
