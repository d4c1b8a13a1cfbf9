"""The sliding-window graph and its immutable snapshots."""
