"""Small files beside a matrix whose labels are known: prices, targets, names, new rows."""
