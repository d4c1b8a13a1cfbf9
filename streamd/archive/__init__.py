"""Keeping every transfer beyond the window, and answering questions from all of them."""
