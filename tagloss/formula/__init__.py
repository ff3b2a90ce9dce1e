"""The formula interface; see `tagloss.formula.api`."""
