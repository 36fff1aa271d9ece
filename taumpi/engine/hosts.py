"""Ending a run when one of its hosts falls silent.

A launcher notices a process that dies. A host that loses its power or its network says nothing, and MPI would wait
for it for ever. So the first host holds an idle TCP connection to each other host. The kernels probe it, and answer
however busy the ranks are.
"""

import os
import selectors
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from taumpi.errors import UserError

DEFAULT_TIMEOUT = 30  # seconds without an answer
PROBES = 5  # that are sent in that time
LONGEST_PROBE_INTERVAL = 32767  # seconds, which is Linux's limit
CONNECT_TIMEOUT = 3  # seconds. A host that cannot connect, as behind a firewall, goes unwatched.


def _timeout() -> int:
    stated = os.environ.get("TAUMPI_HOST_TIMEOUT") or str(DEFAULT_TIMEOUT)
    if not stated.isdecimal():
        raise UserError(f"TAUMPI_HOST_TIMEOUT is {stated!r}, and should be a whole number of seconds.")
    return int(stated)


def _connect_hosts(comm: Any, node: Any) -> dict[socket.socket, str]:
    """Connect each host's first rank to rank 0, and return this rank's connections with the hosts at their ends."""
    this_host = socket.gethostname()
    links = {}
    with socket.socket() as server:
        if comm.rank == 0:
            server.listen(socket.SOMAXCONN)
        first_host, port = comm.bcast((this_host, server.getsockname()[1]))
        if comm.rank != 0 and node.rank == 0:
            with suppress(OSError):
                links[socket.create_connection((first_host, port), CONNECT_TIMEOUT)] = first_host

        # Rank 0 accepts only the connections that the other ranks say they have made.
        callers = comm.gather({link.getsockname(): this_host for link in links})
        awaited_hosts = {}
        for hosts_by_address in callers or []:
            awaited_hosts.update(hosts_by_address)
        server.settimeout(CONNECT_TIMEOUT)
        with suppress(OSError):
            while awaited_hosts:
                link, address = server.accept()
                if address in awaited_hosts:
                    links[link] = awaited_hosts.pop(address)
    return links


def _abort_on_silence(links: dict[socket.socket, str], abort: Callable[[int], object]) -> None:
    selector = selectors.DefaultSelector()
    for link in links:
        selector.register(link, selectors.EVENT_READ, data=link)
    while selector.get_map():
        for key, _ in selector.select():
            link = key.data
            selector.unregister(link)
            try:
                link.recv(1)  # nothing is sent, so the other process has ended, and that is the launcher's matter
            except ConnectionResetError:
                pass
            except OSError:
                advice = "Run again to continue from the finished work."
                print(f"error: host {links[link]} has stopped answering. {advice}", file=sys.stderr, flush=True)
                abort(1)


def watch_hosts(comm: Any, node: Any, abort: Callable[[int], object]) -> None:
    """Abort the run if a host does not answer for TAUMPI_HOST_TIMEOUT seconds. Every rank calls this."""
    is_one_host = node.size == comm.size
    if is_one_host or not hasattr(socket, "TCP_KEEPIDLE"):
        return
    timeout = comm.bcast(_timeout())
    if timeout == 0:
        return
    links = _connect_hosts(comm, node)
    if not links:
        return
    interval = min(max(1, timeout // (PROBES + 1)), LONGEST_PROBE_INTERVAL)
    for link in links:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, interval)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, PROBES)
    threading.Thread(target=_abort_on_silence, args=(links, abort), daemon=True).start()
