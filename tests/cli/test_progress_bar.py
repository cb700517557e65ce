import contextlib
import os
import termios

import pytest

from lazyctrl.cli.progress_bar import ProgressBar


def count_to(last):
    with ProgressBar("lazy mode", 2000) as bar:
        for done in (*range(0, last, 100), last, last):
            bar.show(done)


def on_a_terminal(columns, job):
    screen, device = os.openpty()
    termios.tcsetwinsize(device, (24, columns))
    with open(device, "w") as terminal, contextlib.redirect_stderr(terminal):
        job()
    shown = b""
    with open(screen, "rb", buffering=0) as reader, contextlib.suppress(OSError):  # EIO is its end
        while data := reader.read(4096):
            shown += data
    return shown.decode()


def test_a_log_gets_one_plain_line_for_each_quarter(capsys):
    count_to(2000)
    assert capsys.readouterr() == (
        "",
        "lazy mode: [#######                       ] 500 of 2,000\n"
        "lazy mode: [###############               ] 1,000 of 2,000\n"
        "lazy mode: [######################        ] 1,500 of 2,000\n"
        "lazy mode: [##############################] 2,000 of 2,000\n",
    )


@pytest.mark.parametrize("columns", [50, 120])
@pytest.mark.parametrize("last", [700, 2000])
def test_a_terminal_gets_one_line_that_fits_is_redrawn_and_is_ended_however_far_the_job_came(columns, last):
    shown = on_a_terminal(columns, lambda: count_to(last))
    first, *_, final = drawings = shown.strip().split("\r")
    assert shown.count("\n") == 1 and shown.endswith("\n")
    assert "] 0 of 2,000" in first and f"] {last:,} of 2,000" in final
    assert all(len(drawing) <= columns for drawing in drawings)
