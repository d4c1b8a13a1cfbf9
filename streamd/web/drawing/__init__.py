"""Transfers as a drawing: what is shown, where it lies, and the SVG of the reports."""
