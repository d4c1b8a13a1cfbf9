"""What survives a restart: checkpoints, history and the alert outbox."""
