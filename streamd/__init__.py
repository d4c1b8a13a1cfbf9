"""Streaming payment forensics with entropy-based graph analysis."""
