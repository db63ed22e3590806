"""Plain Kafka: a local broker, topics, and the clients that feed and read them."""
