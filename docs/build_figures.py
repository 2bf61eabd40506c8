"""Draw the figures of the manual, by running the tutorial. `make docs` calls this."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    blocks = re.findall(r"```python\n(.*?)```", (HERE / "tutorial.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, HERE / "figures")
