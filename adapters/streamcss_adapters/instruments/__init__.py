"""Oracles that reach a matrix, a function or an instrument."""
