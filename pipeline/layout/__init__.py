"""Which field of a table or a message is what, in which unit and zone."""
