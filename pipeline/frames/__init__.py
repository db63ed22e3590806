"""Data frames of any library, as the tables that a reader takes, and results as such frames."""
