"""Müller's adaptive Olsen filter for market ticks, on files, data frames and Kafka."""
