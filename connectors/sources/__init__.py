"""Where events come from: Kafka, files and the synthetic stream."""
