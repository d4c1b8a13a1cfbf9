"""A seeded Bitcoin-like stream with planted groups."""
