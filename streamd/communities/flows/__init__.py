"""Communities in which money moves on: layering, fans and chains, joined where they connect."""
