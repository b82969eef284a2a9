"""From a log's signals to runs on one clock, whatever the format."""
