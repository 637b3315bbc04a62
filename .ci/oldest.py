"""Print pip's constraints for the oldest versions that setup.cfg admits."""

import re
from pathlib import Path

for name, version in re.findall(
    r"^ +([\w-]+)(?:\[.*\])?>=([\d.]+)", Path("setup.cfg").read_text("utf-8"), re.MULTILINE
):
    print(f"{name}=={version}")
