"""Path and split-and-transfer entropic centrality."""
