"""Centrality measures over a snapshot."""
