"""Runs the samples of docs/python.md in the current folder, with the standard library alone."""

import doctest
import re
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "python.md"

if __name__ == "__main__":
    # A blank line in place of each fence ends the expected output and keeps the line numbers.
    text = re.sub(r"^```.*$", "", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
    samples = doctest.DocTestParser().get_doctest(text, {"__name__": "tutorial"}, "", str(PAGE), 0)
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(samples)
    print(f"tutorial: {results.attempted - results.failed} passed, {results.failed} failed")
    sys.exit(results.failed > 0 or results.attempted == 0)
