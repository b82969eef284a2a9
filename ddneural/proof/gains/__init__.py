"""The proof for a loop with memory: a linear loop, whose errors are bounded by sums of impulse responses."""
