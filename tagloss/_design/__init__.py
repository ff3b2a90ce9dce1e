"""From formulas and checked records to the arrays of the likelihood."""
