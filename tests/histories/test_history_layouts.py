"""The ways in which people keep capture histories, and the files that only look like them."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from marked_animals import chance_of, simulate

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

PARAMS = [1.0, 0.3]


@pytest.fixture(scope="module")
def birds():
    table = simulate(np.random.default_rng(1), 400, range(6), rates=[1e-9])
    return [x.replace(",", "").replace("+", "1") for x in table["history"]]


@pytest.fixture(scope="module")
def dotted(birds):
    """Half the birds live where nobody went on the fourth occasion."""
    return [x[:3] + "." + x[4:] if k % 2 and "1" in x[:3] else x for k, x in enumerate(birds)]


def loglike(data, *history, **options):
    return tlf.histories("", data, *history, **options).loglike(PARAMS)


def inp(text):
    return tagloss.read_inp(io.StringIO(text))


def test_a_dot_in_every_layout(dotted):
    model = tlf.histories("", dotted)
    found = model.loglikeobs([np.log(4), 0.0])
    for history, log_chance in dict(zip(dotted, found, strict=True)).items():
        signs = ",".join(history.replace("1", "+"))
        chance = chance_of(signs, range(6), lambda k: 0.8, lambda k, on: 0.5, lambda tag, age: 1)
        assert log_chance == pytest.approx(np.log(chance))
    expected = pytest.approx(model.loglike(PARAMS))
    assert loglike(inp("".join(f"{x} 1;" for x in dotted))) == expected
    assert loglike([list(x) for x in dotted]) == expected
    assert pickle.loads(pickle.dumps(model)).loglike(PARAMS) == expected
    signs = [",".join(x).replace("1", "++") for x in dotted]
    assert loglike(signs, tags="AA", fixed={"shed": 1e-12}) == expected
    assert loglike(dotted, tags="AA", codes={1: "AA"}, fixed={"shed": 1e-12}) == expected


def test_a_blank_beside_zeros_is_a_dot(dotted):
    wide = pd.DataFrame([list(x) for x in dotted], columns=list("abcdef"))
    blanks = wide.mask(wide == ".").astype(float)
    with pytest.warns(RecordWarning, match="in d. .* no survey"):
        assert loglike(blanks, blanks.columns) == pytest.approx(loglike(dotted))
    with pytest.warns(RecordWarning, match="in occasion 4. .* no survey"):
        pasted = [" ".join(x).replace(".", "NA") for x in dotted]
        assert loglike(pasted) == pytest.approx(loglike(dotted))
    assert loglike(blanks.replace(np.nan, "."), blanks.columns) == pytest.approx(loglike(dotted))
    assert loglike(wide.mask(wide == "0"), wide.columns) == pytest.approx(loglike(dotted))


def test_records_run_across_a_dot():
    built = records.from_histories([["++", ".", "+-", ".."]], tags="LR")
    assert built[["released", "recaptured", "time"]].to_numpy().tolist() == [["LR", "L", 2]]


def test_simulation_and_the_test_of_fit_keep_the_dots(dotted):
    res = tlf.histories("", dotted).fit()
    assert [x.find(".") for x in res.simulate(seed=1)["history"]] == [x.find(".") for x in dotted]
    table = res.gof().table
    looked_for = sum("1" in x[:3] and x[3] != "." for x in dotted)
    assert table[table["occasion"] == 4]["observed"].sum() == looked_for
    assert table[table["occasion"] == 4]["expected"].sum() == pytest.approx(looked_for)
    wide = pd.DataFrame([list(x) for x in dotted])
    drawn = tlf.histories("", wide, wide.columns).fit().simulate(seed=1)
    assert (drawn == ".").equals(wide == ".")


@pytest.mark.parametrize("gap", [1, 3, 5])
@pytest.mark.parametrize("formula", ["", "detect ~ C(occasion)", "detect ~ effort"])
def test_an_occasion_without_any_survey_is_as_if_left_out(birds, formula, gap):
    kept = [x for x in birds if x.index("1") != gap]
    effort = np.array([np.nan, 3, 1, 4, 2, 6])
    effort[gap] = np.nan
    dots = [x[:gap] + "." + x[gap + 1 :] for x in kept]
    res = tlf.histories(formula, dots, occasions={"effort": effort}).fit()
    shorter = tlf.histories(
        formula,
        [x.replace(".", "") for x in dots],
        times=np.delete(range(6), gap),
        occasions={"effort": np.delete(effort, gap)},
    ).fit()
    np.testing.assert_allclose(res.params, shorter.params, atol=1e-4)
    assert len(res.rates(method="wald")) == len(shorter.rates(method="wald"))
    assert res.gof().g == pytest.approx(shorter.gof().g, rel=1e-3)


def test_survival_across_an_occasion_without_a_survey_is_known_only_as_a_product(birds):
    dots = [x[:2] + "." + x[3:] for x in birds if x.index("1") != 2]
    res = tlf.histories("survive ~ 0 + C(occasion)", dots).fit()
    assert res.estimable.tolist() == [True, False, False, True, True, True]


def test_a_removed_animal_is_not_simulated_into_an_occasion_without_a_survey(birds):
    dots = [x[:3] + "." + x[4:] for x in birds if x.index("1") != 3]
    table = {"history": [*dots, "110000"], "removed": [False] * len(dots) + [True]}
    drawn = tlf.histories("detect ~ C(occasion)", table).fit().simulate(seed=1)
    assert set(drawn["history"].str[3]) == {"."}


def test_no_survey_at_all():
    with pytest.raises(RecordError, match="No animal was looked for"):
        tlf.histories("", ["1..", "01."])


def test_matrices_and_all_the_columns(birds):
    matrix = np.array([list(map(int, x)) for x in birds])
    expected = pytest.approx(loglike(birds))
    for data in (matrix, matrix.tolist(), matrix > 0, matrix.astype(float), list(matrix)):
        assert loglike(data) == expected
    table = pd.DataFrame(matrix, columns=range(2001, 2007)).assign(count=1, removed=False)
    assert loglike(table, table.columns) == expected
    drawn = tlf.histories("", table, table.columns).fit().simulate(seed=1)
    assert tlf.histories("", drawn, drawn.columns).fit().n_animals == len(birds)
    with pytest.raises(RecordError, match="row 1 has 2"):
        loglike([[1, 0, 1], [1, 0]])


def test_simulated_histories_can_be_fitted_with_the_same_codes():
    options = {"tags": "LR", "codes": {"B": "LR", "L": "L", "R": "R"}}
    drawn = (
        tlf.histories("", ["BBL0", "B0BB", "B000", "BR0R"] * 9, **options).fit().simulate(seed=1)
    )
    found = tlf.histories("shed ~ 1", drawn, **options).loglike([-1, *PARAMS])
    assert found == tlf.histories("shed ~ 1", drawn, tags="LR").loglike([-1, *PARAMS])


def test_words_for_a_permanent_mark():
    words = {"Branded": 1, "PIT tag": 1, "tag + chip": 1, "yes": 1}
    words |= {"none": 0, "unbranded": 0, "tags only": 0, "no chip": 0}
    table = pd.DataFrame({"history": "++,+-,0", "mark": list(words), "flag": list(words.values())})
    models = [tlf.histories("", table, tags="AA", permanent=name) for name in ("mark", "flag")]
    np.testing.assert_array_equal(*(model.loglikeobs([1, 0, -1]) for model in models))
    with pytest.raises(RecordError, match=r"'blue'.*isin"):
        tlf.histories("", table.assign(mark="blue"), tags="AA", permanent="mark")


@pytest.mark.parametrize("faulty", ["--,++,+-", "u+,++,+r", "0,uu,++", "x+,++,++"])
@pytest.mark.parametrize("permanent", [True, False])
def test_a_faulty_first_sighting_can_be_dropped(faulty, permanent):
    with pytest.warns(RecordWarning, match="1 of 2 rows"):
        model = tlf.histories(
            "", ["++,+-,0", faulty], tags="AA", permanent=permanent, errors="drop"
        )
    assert model.problems["row"].tolist() == [1]


def test_animals_that_were_never_seen_bring_no_note_on_bias(birds):
    with pytest.warns(RecordWarning, match="never seen") as caught:
        res = tlf.histories("", [*birds, "000000"], errors="drop").fit()
    assert "bias" not in str(caught[0].message) + str(res.summary())


@pytest.mark.parametrize(
    "text",
    [
        "11000000 200; 10110000 160; 10101100 128; 10101011 102; 10101010 410;",
        "110000 2; 101100 2; 101011 1; 101010 14; 001010 3; 101000 1;",
        "110000 30; 100100 18; 100000 500; 001100 25; 001001 14; 001000 450; 000011 20;",
    ],
)
def test_known_fates_and_dead_recoveries_are_warned_of(text):
    with pytest.warns(RecordWarning, match="LDLD"):
        tlf.histories("", inp(text))


@pytest.mark.parametrize(
    "histories",
    [["1010", "1100", "1000", "1011"], ["10", "11"] * 50, ["101010", "100010", "001000"] * 50],
)
def test_live_encounters_are_not(histories):
    assert np.isfinite(loglike(histories))


@pytest.mark.parametrize("errors", ["raise", "drop"])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (["1020", "1101", "0212", "1000"], "Multistate"),
        (["A0B0", "AA0A", "0BAB"], "Multistate"),
        ([[1, 2, 0], [2, 0, 1], [1, 1, 0]], "Multistate"),
        (["1011", "110", "101", "1", "1", "1"], r"leading zeros.*zfill\(4\)"),
        (["1011.0", "1100.0"], "leading zeros"),
        ({"history": ["110", "101"], "count": [-2, 5]}, "removed"),
    ],
)
def test_other_formats_are_refused_by_name(data, cause, errors):
    with pytest.raises(RecordError, match=cause) as caught:
        tlf.histories("", data, errors=errors)
    assert "drop" not in str(caught.value)


@pytest.mark.parametrize("slip", ["102010", "1010", "1010100"])
def test_one_slip_is_only_a_faulty_row(birds, slip):
    first_cohort = [x for x in birds if x.startswith("1")]
    with pytest.warns(RecordWarning, match="Problems in 1 of"):
        assert loglike([*first_cohort, slip], errors="drop") == loglike(first_cohort)


def test_the_chances_of_histories_that_count_like_tags_add_up_to_one():
    every = ["D00", "D0S", "D0D", "DS0", "DSS", "DD0", "DDS", "DDD"]
    options = {"tags": "AA", "fixed": {"survive": 0.8}}
    res = tlf.histories("", every, codes={"D": "AA", "S": "A"}, **options).fit()
    assert res.predict().sum() == pytest.approx(1)
    assert pickle.loads(pickle.dumps(res)).predict().sum() == pytest.approx(1)
    # Signs tell which tag went, so each of these has a twin that is not listed.
    told = tlf.histories("", every, codes={"D": "++", "S": "+-"}, **options).fit()
    twins = [2 if "S" in history else 1 for history in every]
    assert (told.predict() * twins).tolist() == pytest.approx(res.predict().tolist())


def test_compare_survival_says_why_a_permanent_mark_changes_nothing():
    seen = ["++,++,+-", "++,0,--", "++,-+,0", "++,0,0", "++,++,0", "++,0,++", *["++,0,0"] * 4]
    table = tlf.histories("", seen, tags="AA", permanent=True).fit().compare_survival(method="wald")
    assert table["note"].str.contains("permanent mark").all()
    unmarked = tlf.histories("", [each for each in seen if "--" not in each], tags="AA").fit()
    assert "note" not in unmarked.compare_survival(method="wald")
