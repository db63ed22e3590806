"""Operators on irregularly spaced time series, and the time scales they run on."""
