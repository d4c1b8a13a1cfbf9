"""Cases: the one place that decides which findings belong together, and names them for good."""
