"""Batches of ticks to batches of verdicts, for files and frames."""
