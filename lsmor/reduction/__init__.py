"""reduce(): choose a method, run it and report."""
