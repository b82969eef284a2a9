"""The terms of a model, found from the logs. The choice is then fitted as if it had been typed."""
