"""Plan a path from the start into the region, and find the feedback and the sets that prove it."""
