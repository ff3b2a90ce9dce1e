"""Whatever text a formula holds, a model is made or one of tagloss's own errors is raised.

A formula is code, so the texts are put together from harmless tokens.
"""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tagloss
import tagloss.formula.api as tlf
from tagloss._formulas import syntax

RNG = np.random.default_rng(0)
FISH = pd.DataFrame(
    {
        "released": "AA",
        "recaptured": RNG.choice(["AA", "A"], 40),
        "time": RNG.uniform(0.1, 3, 40),
        "x": RNG.uniform(1, 2, 40),
        "sex": RNG.choice(["F", "M"], 40),
        "group": np.arange(40) % 4,
    }
)
VARIABLES = ["x", "sex", "group", "time", "tag"]
CONSTANTS = ["0", "1", "2", "1.5", "1e999", "1j", "None", "True", '"x"', '""', "[]", "{}", "Sum"]
FUNCTIONS = ["I", "C", "Q", "offset", "center", "bs", "cr", "te", "len", "str", "np.log", "x.clip"]
OPERATORS = [" + ", " - ", ":", "*", "/", " | ", " > ", " == ", ", ", " & ", "^"]
WRAPPERS = ["{}[0]", "{}[:2]", "{}.T", "[{}]", "{{{}}}", "(lambda: {})", "bs({}, df=4)"]
MARKS = [*"()[]{};~.=#$?'\"\\ \n\0é", "shed", "if", "not", "for", "in"]
TOKENS = [*VARIABLES, *CONSTANTS, *FUNCTIONS, *OPERATORS, *MARKS]


def _larger(inner):
    arguments = st.lists(inner, max_size=2).map(", ".join)
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), arguments),
        st.builds("({}{}{})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds(str.format, st.sampled_from(WRAPPERS), inner),
    )


JUMBLES = st.lists(st.sampled_from(TOKENS), max_size=8).map("".join)
# Jumbles are seldom valid Python, and these mostly are.
EXPRESSIONS = st.recursive(
    st.sampled_from(VARIABLES) | st.sampled_from(CONSTANTS), _larger, max_leaves=4
)
QUICK = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=250,
    suppress_health_check=[HealthCheck.too_slow],
)


def model_of(right):
    return tlf.hazard(f"shed ~ {right}", FISH, eval_env={})


@QUICK
@given(st.sampled_from(["", "shed ~ ", "shed ~ x; "]), JUMBLES)
def test_any_text_is_read_or_refused(start, text):
    with contextlib.suppress(tagloss.FormulaError):
        for formula in syntax.parse(start + text):
            assert set(formula.variables) >= {formula.group} - {None}
            assert formula.keeping(formula.terms).group == formula.group


@QUICK
@given(EXPRESSIONS | JUMBLES)
def test_any_right_side_gives_a_model_or_is_refused(right):
    with contextlib.suppress(tagloss.TagLossError):
        assert model_of(right).exog_names


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("bs(sex, df=4)", "takes numbers, and not text"),
        ("cr(x)", "Must specify either 'df' or 'knots'"),
        ("C(sex, group)", "Cannot evaluate"),
        ("x[0]", "one value for each row"),
        ("x.mean()", "one value for each row"),
        ("center(x)[:2]", "other rows"),
        ("str(x)", "one value for each row"),
        ("I(x * 1j)", "real number"),
        ("sex.map(list)", "one value for each row"),
        ("np.outer(x, 1j)", "one value for each row"),
        ("np.log(group):group", "finite"),
        ("None", "one value for each row"),
        ("Poly()", "one value for each row"),
        ("I(x\0)", "Cannot read"),
        pytest.param("I(" + "+".join(["x"] * 300) + ")", "more than 200 operations", id="deep"),
        pytest.param("I(" + "-" * 5000 + "x)", "more than 200 operations", id="too deep to parse"),
    ],
)
def test_the_error_names_the_cause(right, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        model_of(right)
