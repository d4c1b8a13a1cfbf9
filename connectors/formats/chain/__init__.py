"""The order of a chain: which blocks stand, when they are passed on, and what spends what."""
