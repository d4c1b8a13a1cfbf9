"""The periodic whole-graph analysis."""
