"""A long replay as spans of time that run side by side. docs/replay.md says what that changes."""
