"""The outside world: sources of events, their formats, and sinks for alerts."""
