"""From sets of nodes to communities: round trips, shape, score, identity and lifecycle."""
