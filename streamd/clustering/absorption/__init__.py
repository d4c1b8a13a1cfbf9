"""Absorption clustering."""
