"""Müller's adaptive Olsen filter. Start reading at `step.py`.

Section and equation numbers are those of U. A. Müller, "The Olsen Filter for Data in Finance"
(2001). `docs/filter.md` lists where the code departs from it.
"""
