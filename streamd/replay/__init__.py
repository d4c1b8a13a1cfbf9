"""The historical driver of the engine."""
