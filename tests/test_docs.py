"""Run the Python blocks of the README and the manual, and check what they are said to print.

The blocks of a page share one namespace and an empty working directory. A warning is an error
unless the block has a comment such as ``# warns: ConvergenceWarning``, and then it must occur. A
``text`` block directly after a ``python`` block is its output: ``...`` stands for anything,
spacing is free, and a decimal may be off by one in its last digit.

A page's pictures in docs/images are files that its code saves. To renew them, run
``RRVGLM_PICTURES=1 pytest tests/test_docs.py``.
"""

import contextlib
import io
import os
import re
import sys
import types
import warnings
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```$(?:\s*^```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+(?:e[+-]?\d+)?|e[+-]?\d+|\.(?!\.))")
TOKEN = re.compile(rf"\.\.\.|{NUMBER.pattern}|\w+|={{3,}}|-{{3,}}|\S")


def same(shown, printed):
    if NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed):
        last_digit = Decimal(1).scaleb(Decimal(shown).as_tuple().exponent)
        return abs(Decimal(shown) - Decimal(printed)) <= last_digit
    return shown == printed


def matches(shown, printed):
    tokens, reached = TOKEN.findall(printed), {0}
    for token in TOKEN.findall(shown):
        if token == "..." and reached:
            reached = set(range(min(reached), len(tokens) + 1))
        else:
            reached = {i + 1 for i in reached if i < len(tokens) and same(token, tokens[i])}
    return len(tokens) in reached


def run(text, name, namespace):
    for block in BLOCK.finditer(text):
        code, shown = block.groups()
        line = text.count("\n", 0, block.start(1))
        expected, printed = set(re.findall(r"# warns: (\w+)", code)), io.StringIO()
        with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
            warnings.simplefilter("always" if expected else "error")
            # The blank lines make a traceback point into the page.
            exec(compile("\n" * line + code, name, "exec"), namespace)
        plt.close("all")
        issued = {warning.category.__name__ for warning in caught}
        assert issued == expected, f"{name}:{line} warned {[str(w.message) for w in caught]}"
        assert shown is None or matches(shown, printed.getvalue()), (
            f"{name}:{line} printed\n{printed.getvalue()}\nand the page shows\n{shown}"
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("page")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "page", module)
    assert text.count("```python") == len(BLOCK.findall(text)), "a block is indented or not closed"
    run(text, str(page), vars(module))
    for link in re.findall(r"!\[[^]]*\]\((?!http)([^)]+)\)", text):
        picture, saved = page.parent / link, tmp_path / Path(link).name
        if link.startswith("images/"):
            assert saved.exists(), f"the page's code does not save {saved.name}"
        if saved.exists() and os.environ.get("RRVGLM_PICTURES"):
            with Image.open(saved) as image:
                image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    picture, optimize=True
                )
        assert picture.exists()


@pytest.mark.parametrize(
    ("shown", "printed", "verdict"),
    [
        ("a  1.23\nb", "a 1.24 b\n", True),
        ("-0.00 1.5e-08", "0.00 1.6e-08", True),
        ("a ... 2.0 end", "a 9.0 x 2.0 end", True),
        ("1.23", "1.25", False),
        ("1.23", "-1.23", False),
        ("rank 2", "rank 3", False),
        ("RR1", "RR2", False),
        ("a", "a b", False),
        ("a ... c", "a b", False),
        ("x ...", "a b", False),
    ],
)
def test_the_comparison(shown, printed, verdict):
    assert matches(shown, printed) == verdict


@pytest.mark.parametrize(
    ("page", "error"),
    [
        ("```python\nprint(1)\n```\n\n```text\n2\n```", AssertionError),
        ("```python\nimport warnings\nwarnings.warn('x')\n```", UserWarning),
        ("```python\npass  # warns: UserWarning\n```", AssertionError),
    ],
)
def test_a_wrong_page_fails(page, error):
    with pytest.raises(error):
        run(page, "page.md", {})
