"""The Vagrant lab that scripts/test-vagrant has brought up."""

import json
import os

import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab import attach


@pytest.fixture
def lab():
    lab = attach(os.environ["LAZYCTRL_TEST_LAB"])
    lab.settle()
    return lab


@pytest.fixture
def run(lab, capsys):
    def run(*words):
        status = main([*map(str, words), "--name" if words[0] == "lab" else "--lab", lab.name, "--json"])
        printed = capsys.readouterr()
        with capsys.disabled():
            print(printed.out if words[0] in ("drill", "replay") else "", printed.err, end="")
        assert status == 0
        return json.loads(printed.out)

    return run
