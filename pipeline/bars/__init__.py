"""Bars whose returns are deseasonalised, standardised and tested for outliers.

Equation numbers are those of Jayawardena, West, Li and Todorova, "Improved Algorithm for Cleaning
High Frequency Data".
"""
