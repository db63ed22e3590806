"""`olsen score` and `olsen tune`: how well a user's own feed is cleaned, and with what settings."""
