"""A whole number may come as a float, as it does from R."""

import matplotlib.pyplot as plt
import pytest

import tagloss
import tagloss.formula.api as tlf

COD = tagloss.datasets.load_cod().data
MODEL = tlf.conditional("shed ~ 1", COD)


def points_of(axes):
    points = [line.get_xydata().tolist() for line in axes.lines]
    plt.close("all")
    return points


def study(n):
    return tagloss.planning.Study(
        "shed ~ (1 | boat)",
        {"shed": 0.1, "shed.sd(boat)": 0.3},
        releases={"AA": n(400)},
        groups=n(4),
        fishing=0.2,
        natural=0.2,
        duration=n(3),
    )


# Each takes a fit, and the type in which to give its whole numbers.
CALLS = {
    "eval_env": lambda fit, n: tlf.conditional("shed ~ 1", COD, eval_env=n(0)).exog_names,
    "maxiter": lambda fit, n: MODEL.fit(maxiter=n(50)).llf,
    "optimiser": lambda fit, n: MODEL.fit(method="bfgs", maxiter=n(50)).llf,
    "bootstrap": lambda fit, n: fit.bootstrap(n(5), seed=n(1), n_jobs=n(1)).summary(),
    "gof": lambda fit, n: repr(fit.gof(n(3), nrep=n(5), seed=n(1), n_jobs=n(1))),
    "simulate": lambda fit, n: fit.simulate(seed=n(1)).to_csv(),
    "residuals": lambda fit, n: fit.residuals("quantile", seed=n(1)).tolist(),
    "influence": lambda fit, n: fit.get_influence(refit=n(2)).summary_frame().to_csv(),
    "cov_params": lambda fit, n: fit.cov_params(column=n(0)),
    "df_constraints": lambda fit, n: fit.wald_test([1.0], df_constraints=n(1), scalar=True).pvalue,
    "plot": lambda fit, n: points_of(fit.plot_retention(bins=n(3))),
    "export": lambda fit, n: str(
        tagloss.export.multifan_cl(fit, unit=n(1), tags="A", years=n(3), periods=n(4))
    ),
    "study": lambda fit, n: study(n).simulate(seed=n(1)).to_csv(),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_float_gives_what_an_int_does(name):
    fit = MODEL.fit()
    assert CALLS[name](fit, float) == CALLS[name](fit, int)


def test_the_line_of_a_header(tmp_path):
    (tmp_path / "fish.csv").write_text("Title\na,b\n1,2\n")
    assert list(tagloss.read_table(tmp_path / "fish.csv", header=2.0)) == ["a", "b"]


@pytest.mark.slow
def test_a_posterior():
    pytest.importorskip("nutpie")

    def check(n):
        posterior = MODEL.sample(draws=n(800), chains=n(2), seed=n(1), tune=n(100), n_jobs=n(1))
        return repr(posterior.gof(nrep=n(10), seed=n(1))) + str(posterior.summary())

    assert check(float) == check(int)


@pytest.mark.parametrize("keywords", [{"nrep": 2.5}, {"seed": 1.5}, {"n_jobs": 1.5}])
def test_a_fraction_is_refused(keywords):
    with pytest.raises(tagloss.TagLossError, match="whole number"):
        MODEL.fit().bootstrap(**{"nrep": 2, **keywords})
