"""`olsen demo`: a simulated market with known faults, cleaned and scored."""
