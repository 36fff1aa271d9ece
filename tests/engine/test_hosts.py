"""One analysis on two hosts. Each is a set of namespaces with its own name, network and shared memory."""

import os
import shlex
import shutil
import subprocess
from contextlib import suppress

import psutil
import pytest
from support import BIN, ENV, assert_same_product, copy_of, run, settings, wait_for, wait_for_a_block

pytestmark = pytest.mark.cluster

ADDRESSES = {"north": "192.0.2.1", "south": "192.0.2.2"}  # on a private link between the two, and nowhere else
NAMESPACES = "--net", "--uts", "--ipc", "--mount"
# It stands for ssh, which goes on waiting for a host that has lost its power.
REMOTE_SHELL = """#!/bin/sh
host=$1; shift
nsenter --target $(cat "$0.$host") {namespaces} --wd="$PWD" sh -c "$*"
status=$?
while [ -e "$0.$host.silent" ]; do sleep 0.2; done
exit $status
"""


class Hosts:
    def __init__(self, folder):
        self.folder, self.remote, self.holders, self.identities = folder, folder / "remote", {}, {}
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items()))
        self.remote.write_text(REMOTE_SHELL.format(namespaces=" ".join(NAMESPACES)))
        self.remote.chmod(0o755)

    def boot(self):
        for name in ADDRESSES:
            start = f"hostname {name} && mount --bind hosts /etc/hosts && mount -t tmpfs none /dev/shm && echo up"
            words = ["unshare", *NAMESPACES, "sh", "-c", f"{start} && exec sleep 900"]
            holder = self.holders[name] = subprocess.Popen(words, cwd=self.folder, stdout=subprocess.PIPE, text=True)
            with holder.stdout:
                assert holder.stdout.readline() == "up\n"
            (self.folder / f"remote.{name}").write_text(str(holder.pid))
            self.identities[name] = os.readlink(f"/proc/{holder.pid}/ns/uts")
        north, south = (str(holder.pid) for holder in self.holders.values())
        cable = "ip", "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", south
        subprocess.run(["nsenter", "--target", north, "--net", *cable], check=True)
        for name, address in ADDRESSES.items():
            self.shell(name, f"ip address add {address}/24 dev eth0 && ip link set lo up && ip link set eth0 up")
        wait_for(lambda: all("state UP" in self.shell(name, "ip link show eth0") for name in ADDRESSES))

    def shell(self, name, line):
        return subprocess.run([self.remote, name, line], check=True, capture_output=True, text=True).stdout

    def start(self, folder, *words):
        """Start two ranks on north and one on south. Their messages go to folder/log."""
        launcher = BIN / "mpiexec", "-launcher", "rsh", "-launcher-exec", self.remote, "-hosts", "north:2,south:1"
        line = shlex.join(map(str, [*launcher, "-n", 3, *words]))
        with open(folder / "log", "w") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            env = ENV | {"TAUMPI_HOST_TIMEOUT": "6"}
            return subprocess.Popen([self.remote, "north", line], cwd=folder, env=env, **options)

    def processes(self, name):
        found = []
        for process in psutil.process_iter():
            with suppress(OSError):
                found += [process] * (os.readlink(f"/proc/{process.pid}/ns/uts") == self.identities[name])
        return found

    def kill(self, name, *, silently=False):
        if silently:
            self.shell(name, "ip address flush dev eth0")
            (self.folder / f"remote.{name}.silent").touch()
        for process in self.processes(name):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.holders[name].wait()
        del self.identities[name]  # the system may give it to another namespace


@pytest.fixture
def hosts(tmp_path):
    if not shutil.which("ip") or subprocess.run(["unshare", *NAMESPACES, "--fork", "true"]).returncode:
        pytest.skip("this needs iproute2, and the right to make namespaces")
    hosts = Hosts(tmp_path)
    try:
        hosts.boot()
        yield hosts
    finally:
        for name in list(hosts.identities):
            hosts.kill(name)


def test_two_hosts_make_the_same_products_as_one(hosts, small, tmp_path):
    folder = copy_of(small, tmp_path)
    assert hosts.start(folder, "hostname").wait(60) == 0
    assert sorted((folder / "log").read_text().split()) == ["north", "north", "south"]
    for made in ("maps", "noise", "pairs"):
        shutil.rmtree(folder / "run" / made)
    assert hosts.start(folder, "tau-run", "--verbose", "--until", "scan").wait(300) == 0, (folder / "log").read_text()
    products = [path.relative_to(small) for path in small.glob("run/**/*.h5")]
    assert len(products) > 8 and "on 3 × 1 threads" in (folder / "log").read_text()
    for product in products:
        assert_same_product(small / product, folder / product)


@pytest.mark.parametrize("silently", [False, True])
def test_a_killed_host_ends_the_job_and_the_finished_work_is_kept(hosts, small, tmp_path, silently):
    folder, more = copy_of(small, tmp_path), settings("simulations.realisations=6000")
    job = hosts.start(folder, "tau-simulate", *more)
    wait_for_a_block(folder / "run/pairs/axb/simulations.h5", seconds=120)
    hosts.kill("south", silently=silently)
    assert job.wait(30) != 0
    wait_for(lambda: all(process.name() != "tau-simulate" for process in hosts.processes("north")), seconds=10)
    assert ("host south has stopped answering" in (folder / "log").read_text()) == silently
    if silently:
        assert "continuing" in run(folder, "tau-simulate", *more).stderr
