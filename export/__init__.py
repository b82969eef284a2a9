"""From a result to the files that other tools load."""
