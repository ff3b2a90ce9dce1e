"""The summary of a posterior is in `summary`."""

from tagloss._output.summary import summarise_posterior

summarise = summarise_posterior  # forwarding
