"""Several files read as one: their instruments and origins, and whether they overlap."""
