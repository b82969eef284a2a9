"""What a float32 runtime is assumed to do, the errors that follow, and their bound for a policy."""
