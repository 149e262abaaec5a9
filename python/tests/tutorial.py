"""Runs the samples of the README and the Python pages in the current folder, without pytest."""

import doctest
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

if __name__ == "__main__":
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for page in (ROOT / "README.md", ROOT / "docs" / "python.md", ROOT / "docs" / "recipes.md"):
        # A blank line in place of each fence ends the expected output and keeps the line numbers.
        text = re.sub(r"^```.*$", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
        samples = doctest.DocTestParser().get_doctest(text, {"__name__": "docs"}, "", str(page), 0)
        if runner.run(samples).attempted == 0:
            sys.exit(f"{page} has no samples")
    print(f"tutorial: {runner.tries - runner.failures} passed, {runner.failures} failed")
    sys.exit(runner.failures > 0)
