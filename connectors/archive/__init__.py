"""The archive's format, and reading it. docs/archive-format.md describes both for other tools."""
