"""The filter joined to files and data frames."""
