import re

from taumpi.engine import console
from taumpi.engine.ranks import World


def test_progress_in_a_log_file_is_whole_lines(monkeypatch, capfd):
    world = World(console.Terminal())
    assert list(world.share(range(4), "quick")) == [0, 1, 2, 3] and not capfd.readouterr().err
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    list(world.share(range(4), "slow"))
    assert re.fullmatch(r"(  slow: [123] of 4 done, about \d+ s to go\n){3}", capfd.readouterr().err)
