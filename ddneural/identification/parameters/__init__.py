"""The best single set of parameters. It is a proposal, on which no guarantee rests."""
