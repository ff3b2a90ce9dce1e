"""Settings for the whole suite."""


def pytest_configure(config):
    # Many tests put the same yearly returns through every model, and the model of mortality rightly
    # warns that they are midpoints. models/test_returns_by_period.py tests that warning.
    config.addinivalue_line("filterwarnings", "ignore:The returns have only the times")
