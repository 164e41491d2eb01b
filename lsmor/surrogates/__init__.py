"""A mid-sized dense stand-in for a large system, with a figure for its error."""
