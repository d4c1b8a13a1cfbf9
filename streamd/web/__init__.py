"""Metrics, the JSON API and the dashboard."""
