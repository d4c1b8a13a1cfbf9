"""Markov entropic centrality."""
