"""One writer at a time."""

import errno
import subprocess
import sys
from types import SimpleNamespace

import pytest

from taumpi.engine import lock
from taumpi.errors import UserError
from taumpi.products import file_systems

# Another node of a GPFS cluster, where flock would always succeed.
OTHER_NODE = """
import fcntl, pathlib, sys
fcntl.flock = lambda *_: None
from taumpi.engine.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    pass
"""


def test_the_lock_holds_against_another_node_and_against_this_process(tmp_path):
    def other_node():
        return subprocess.run([sys.executable, "-c", OTHER_NODE, tmp_path], capture_output=True, text=True).stderr

    with lock.locked(tmp_path):
        with pytest.raises(UserError, match="another run"), lock.locked(tmp_path):
            pass
        assert "another run (process" in other_node()  # the refusal above has not released it
    assert not other_node()


def test_a_lock_that_other_nodes_cannot_see_is_not_relied_on(tmp_path, monkeypatch):
    mount = SimpleNamespace(mountpoint=str(tmp_path), fstype="lustre", opts="rw,localflock")
    monkeypatch.setattr(file_systems.psutil, "disk_partitions", lambda all: [mount])
    with lock.locked(tmp_path):
        assert (tmp_path / ".heartbeat").exists()


def test_the_lock_holds_where_the_file_system_has_none(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(lock.fcntl, "lockf", unsupported)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    (tmp_path / ".heartbeat").write_text("a run that died")
    with lock.locked(tmp_path), pytest.raises(UserError, match="another run"), lock._heartbeat(tmp_path):
        pass
