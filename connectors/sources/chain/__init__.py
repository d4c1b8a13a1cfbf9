"""Reading a chain from a node or an explorer: into the daemon, into Kafka, or by address."""
