"""One seed gives one bootstrap under every backend, whatever code the model holds."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import tagloss

SCRIPT = """
import joblib
import numpy as np
import tagloss
import tagloss.formula.api as tlf

def main():
    def bent(x):
        return np.log(x / 100)

    class Slow(tagloss.Curve):
        def log_retention(self, time, shed):
            return -np.log1p(shed * time)

    class Own(tagloss.DoubleTagConditional):
        def loglikeobs(self, params):
            return 2 * super().loglikeobs(params)

    sharks = tagloss.datasets.load_simulated_sharks().data[:200]
    formula = "shed ~ center(bent(length)) + offset(bent(length))"
    runs = [
        (tlf.conditional(formula, sharks, curve=Slow()).fit(), "case"),
        (tlf.mortality(formula, sharks).fit_constrained("shed.Intercept = -1.5"), "parametric"),
        (Own.from_formula("shed ~ 0 + bent(3 * length)", sharks).fit(), "case"),
    ]
    for fit, method in runs:
        alone = fit.bootstrap(12, method=method, seed=1, n_jobs=1)
        with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
            shared = fit.bootstrap(12, method=method, seed=1)
        print(alone.bse.max() > 0, np.allclose(alone.params, shared.params, atol=1e-9))
    alone = runs[0][0].gof(nrep=12, seed=1, n_jobs=1)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        print(alone.nrep == 12, runs[0][0].gof(nrep=12, seed=1).summary() == alone.summary())

if __name__ == "__main__":
    main()
"""


@pytest.mark.slow
def test_the_multiprocessing_backend_takes_a_scripts_own_code(tmp_path):
    pytest.importorskip("joblib")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT, encoding="utf-8")
    # A script looks for modules in its own folder, and tagloss need not be installed.
    folders = [str(Path(tagloss.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, folders))}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.stdout.split() == ["True"] * 8, done.stderr
