"""What the rows of a table settle, where its names and a single value leave a choice."""
