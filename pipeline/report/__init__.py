"""Showing verdicts to people: pages of plots, and text for the terminal."""
