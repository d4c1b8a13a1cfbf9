"""Small communities from entropy-filtered random walks."""
