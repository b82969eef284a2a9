"""Every model that agrees with the logs and the stated bounds. The guarantees rest on this package."""
