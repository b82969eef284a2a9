"""The float32 error of a policy, and what any runtime is assumed to do."""
