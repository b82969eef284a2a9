"""The final error as a peak-to-peak gain, inside a set that is already invariant. See docs/final-error.md."""
