"""Draw the README's figures again: ``python docs/figures/draw.py``.

The picture of the report needs LibreOffice, and poppler's ``pdftoppm``.
"""

import subprocess
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

import tagloss
import tagloss.formula.api as tlf

HERE = Path(__file__).parent
cod = tagloss.datasets.load_cod()
res = tlf.simultaneous("shed ~ 0 + tag; retain ~ 1", cod.data, releases=cod.releases).fit()
res.plot_retention(unit="years").savefig(HERE / "cod-retention.png", dpi=130)

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    study = tagloss.analyse(cod.data, releases=cod.releases)
    study.report(folder / "cod.docx", title="Tag shedding by Atlantic cod", unit="years")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    for command in (
        ["soffice", profile, "--headless", "--convert-to", "pdf", "cod.docx"],
        ["pdftoppm", "-png", "-r", "100", "-l", "2", "cod.pdf", "page"],
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    pages = [ImageOps.expand(Image.open(path), 1, "grey") for path in sorted(folder.glob("*.png"))]

width, height = pages[0].size
picture = Image.new("RGB", (2 * width, height))
for place, page in enumerate(pages):
    picture.paste(page, (place * width, 0))
# Few colours keep the file small.
picture.quantize(48, Image.Quantize.FASTOCTREE).save(HERE / "report.png", optimize=True)
