"""The messages on the topics, and their codecs. Nothing here knows of a Kafka client."""
