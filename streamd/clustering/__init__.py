"""Partitions of a snapshot."""
