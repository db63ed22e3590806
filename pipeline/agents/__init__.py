"""The worker: Faust agents that run stages exactly once, with their state in tables."""
