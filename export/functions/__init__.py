"""Each exported function: its ports, what it computes, and its test vectors."""
