"""The bound on the observer's error, and the inequalities on which it rests."""
