"""Checks the model on cells and rows that it has not seen."""
