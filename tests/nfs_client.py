"""A model of an NFS client, for one rank. A name that it has once failed to look up stays absent to it.

It forgets that only when it makes the name itself, or, if NFS_MODEL is "listing", when it lists the name's folder.
Linux's client does both, and also forgets after a minute.
"""

import builtins
import errno
import io
import os

absent = set()
real_stat = os.stat


def _look_up(path):
    """Walk a path from the root, as the kernel does."""
    walked = "/"
    for name in os.path.abspath(path).split("/")[1:]:
        walked = os.path.join(walked, name)
        if walked not in absent:
            try:
                real_stat(walked)
                continue
            except FileNotFoundError:
                absent.add(walked)
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def _through_the_cache(function, creates=lambda *_, **__: False, place=0):
    def call(*arguments, **options):
        path = arguments[place] if len(arguments) > place else None
        if isinstance(path, str | os.PathLike) and options.get("dir_fd") is None:
            path = os.path.abspath(path)
            if creates(*arguments, **options):
                _look_up(os.path.dirname(path))
                absent.discard(path)
            else:
                _look_up(path)
            if function.__name__ == "listdir" and os.environ["NFS_MODEL"] == "listing":
                absent.difference_update([name for name in absent if os.path.dirname(name) == path])
        return function(*arguments, **options)

    return call


def install():
    def opens_to_write(path, mode="r", *_, **__):
        return bool(set(mode) & set("wxa"))

    builtins.open = io.open = _through_the_cache(io.open, opens_to_write)
    os.open = _through_the_cache(os.open, lambda path, flags, *_, **__: flags & os.O_CREAT)
    os.stat = _through_the_cache(os.stat)
    os.listdir = _through_the_cache(os.listdir)
    os.mkdir = _through_the_cache(os.mkdir, lambda *_, **__: True)
    os.replace = _through_the_cache(os.replace, lambda *_, **__: True, place=1)
