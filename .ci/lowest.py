"""Print each requirement of the library and its extras, pinned to the lowest version declared."""

import configparser
import re

setup = configparser.ConfigParser()
setup.read("setup.cfg")
declared = setup["options"]["install_requires"] + setup["options.extras_require"]["test"]
lowest = {}
for name, version in re.findall(r"([\w-]+)>=([\d.]+)", declared):
    # A requirement that is listed again is for an older Python than the checks use.
    lowest.setdefault(name, version)
print(*(f"{name}=={version}" for name, version in lowest.items()))
