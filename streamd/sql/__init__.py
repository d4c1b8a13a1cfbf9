"""Read-only SQL over a state folder, by DuckDB."""
