"""Results that earlier releases pickled by their classes' modules, and their builders' tables."""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from make_plain_pickles import answers, fit_table
from numpy.testing import assert_allclose

import tagloss

FOLDER = Path(__file__).parents[1] / "saved_fits" / "plain"
# pandas reads what its older versions pickled, but not the reverse.
READABLE = [folder for folder in sorted(FOLDER.iterdir()) if folder.name[-1] <= pd.__version__[0]]
PICKLES = [path for folder in READABLE for path in sorted(folder.glob("*.pickle.gz"))]
TABLES = sorted(FOLDER.glob("*-pandas3/*.csv"))


def name_of(path):
    return f"{path.parent.name}/{path.name}"


def stored_answers(path, name):
    return json.loads((path.parent / "answers.json").read_text())[name]


def assert_same(found, expected):
    for table, stored in zip(found, expected, strict=True):
        assert_allclose(table, stored, rtol=1e-4, atol=1e-7)


# numpy 2 says this of some arrays that numpy 1 pickled.
@pytest.mark.filterwarnings("ignore:numpy.core.numeric is deprecated")
@pytest.mark.parametrize("path", PICKLES, ids=name_of)
def test_an_old_pickle_gives_the_answers_it_gave(path):
    data = gzip.decompress(path.read_bytes())
    if b"_make_function" in data and sys.version_info[:2] != (3, 11):
        pytest.skip("cloudpickle stored bytecode, which only Python 3.11 can read")
    name = path.name.removesuffix(".pickle.gz")
    result = pickle.loads(data)
    assert_same(answers(name, result), stored_answers(path, name))
    assert repr(result)
    again = pickle.loads(pickle.dumps(result))
    assert_same(answers(name, again), stored_answers(path, name))


def test_old_pickles_open_in_a_process_that_has_not_imported_tagloss():
    script = (
        "import gzip, pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    print(type(pickle.load(gzip.open(path))).__name__)"
    )
    paths = [FOLDER / "0.2.0-pandas2" / f"{name}.pickle.gz" for name in ("gof", "bootstrap-case")]
    home = Path(tagloss.__file__).parents[1]
    command = [sys.executable, "-c", script, *paths]
    done = subprocess.run(command, cwd=home, check=True, capture_output=True, text=True)
    assert done.stdout.split() == ["GoodnessOfFit", "BootstrapResults"]


def test_a_name_that_never_existed_is_still_an_error():
    pickle.loads(
        gzip.decompress((FOLDER / "0.2.0-pandas2" / "bootstrap-case.pickle.gz").read_bytes())
    )
    with pytest.raises(ImportError):
        from tagloss._errors import Nothing  # noqa: F401
    with pytest.raises(ImportError):
        import tagloss._nothing  # noqa: F401


@pytest.mark.parametrize("read", [tagloss.read_table, pd.read_csv])
@pytest.mark.parametrize("path", TABLES, ids=name_of)
def test_an_old_builders_table_gives_the_fit_it_gave(path, read):
    text = {"text": "history"} if read is tagloss.read_table else {"dtype": {"history": str}}
    table = read(path, **text) if path.stem == "seasons" else read(path)
    assert_allclose(fit_table(path.stem, table), stored_answers(path, path.name), atol=1e-5)
