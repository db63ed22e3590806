"""Volatility, risk, bars and arbitrage, for files and frames."""
