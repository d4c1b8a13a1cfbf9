"""The records that leave the engine."""
