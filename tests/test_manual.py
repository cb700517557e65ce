"""What the manual says of the code."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_each_row_of_the_threat_model_names_tests_that_exist():
    section = (ROOT / "docs/security.md").read_text().partition("## Threat model")[2].partition("\n#")[0]
    _, _, *rows = (line.split("|")[-2] for line in section.splitlines() if line.startswith("|"))
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = [re.findall(r"`(\w+)`", row) for row in rows]
    assert len(named) > 5 and all(named)
    assert [name for names in named for name in names if f"def test_{name}(" not in code] == []
