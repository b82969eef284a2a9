"""NumPy code that is recorded once, differentiated, and then replayed many times without its overhead."""
