"""Check an installed copy: every module imports, and the cod data fit."""

import importlib
import importlib.util
import pkgutil
from pathlib import Path

import tagloss
import tagloss.formula.api as tlf

for module in pkgutil.walk_packages(tagloss.__path__, "tagloss."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
assert importlib.util.find_spec("datasets") is None
assert Path(tagloss.__file__).with_name("py.typed").exists()
cod = tagloss.datasets.load_cod()
res = tlf.simultaneous("shed ~ 0 + tag; retain ~ 1", cod.data, releases=cod.releases).fit()
assert round(res.llf, 3) == -1248.218
print(repr(res))
