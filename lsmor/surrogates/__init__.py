"""What is asked of a reduction, and the mid-sized dense model that stands in for a large system."""
