"""From trajectory logs to a certified neural controller."""
