"""What an Ethereum node gives, on any chain of its kind: blocks, receipts, logs and traces."""
