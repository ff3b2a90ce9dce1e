"""Parameters and formulas to coefficients: a model apart from its kind of data."""
