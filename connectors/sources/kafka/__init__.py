"""Kafka topics as one stream in order of event time.

A `Reader` thread talks to the cluster and fills an `Inbox`. `KafkaSource.poll` decodes what it
finds there and passes it through a `Merge`.
"""
