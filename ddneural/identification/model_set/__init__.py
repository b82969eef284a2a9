"""Every model that agrees with the logs and the error bounds."""
