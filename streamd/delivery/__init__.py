"""From the outbox to the receivers: senders, rate limits and retries."""
