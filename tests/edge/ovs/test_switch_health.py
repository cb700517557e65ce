import signal
import socket
import subprocess
import sys

from lazyctrl.edge.ovs.switch_health import MAX_BUSY, Activity, SwitchHealth
from lazyctrl.lab.waiting import wait_for

SERVER = """
import socket, sys, time
server = socket.socket(socket.AF_UNIX)
server.bind(sys.argv[1])
server.listen()
print(flush=True)
sys.stdin.readline()
for _ in range(6000):
    time.sleep(0.01)
"""


class Working:
    def __init__(self, *answers):
        self._answers = list(answers)

    def goes_on(self):
        return self._answers.pop(0) if len(self._answers) > 1 else self._answers[0]


def ups(activity, ticks):
    health = SwitchHealth(activity)
    return [health.tick(False, 3, 1.0) or health.up for _ in range(ticks)]


def test_a_silent_switch_is_down_after_its_misses_and_stays_down():
    assert ups(Working(False, False, True), 5) == [True, True, False, False, False]


def test_a_switch_that_works_is_up_for_a_minute():
    assert ups(Working(True), 99).index(False) == MAX_BUSY - 1


def test_a_process_that_waits_or_is_stopped_is_told_from_one_that_works(tmp_path):
    command = [sys.executable, "-c", SERVER, "s"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        try:
            server.stdout.readline()
            with socket.socket(socket.AF_UNIX) as connection:
                connection.connect(str(tmp_path / "s"))
                activity = Activity(connection)
            wait_for(lambda: not activity.goes_on(), "it to wait")
            server.stdin.close()
            wait_for(activity.goes_on, "it to work")
            server.send_signal(signal.SIGSTOP)
            wait_for(lambda: not activity.goes_on(), "it to stop")
        finally:
            server.kill()
    assert not activity.goes_on()
