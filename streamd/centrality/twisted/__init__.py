"""Centralities from exponentially twisted sampling."""
