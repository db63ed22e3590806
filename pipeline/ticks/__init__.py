"""Tick and verdict records, and the one parser of times and prices."""
