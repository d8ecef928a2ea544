"""Finds a matrix in lines of cells, when nothing is known of its labels."""
