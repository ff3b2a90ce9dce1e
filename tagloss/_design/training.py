"""Forwards to `design_matrices`."""

from tagloss._design.design_matrices import Group, learn_designs, time_breaks  # noqa: F401  # forwarding

train_designs = learn_designs  # forwarding
