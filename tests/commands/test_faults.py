"""The commands on real MPI ranks, and under faults."""

import resource
import subprocess
import time

import h5py
import pytest
from support import ENV, assert_same_product, command_line, copy_of, refused, run, settings, times_of

SIMULATIONS = "run/pairs/axb/simulations.h5"


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_ranks_do_not_change_the_simulations(small, tmp_path, ranks):
    folder = copy_of(small, tmp_path)
    (folder / SIMULATIONS).unlink()
    assert f"on {ranks} × 1 threads" in run(folder, "tau-simulate", "--verbose", ranks=ranks).stderr
    assert_same_product(small / SIMULATIONS, folder / SIMULATIONS)


def test_a_mistake_under_mpi_is_one_message(small):
    assert "sky.nsid" in refused(small, "tau-simulate", *settings("sky.nsid=4"), ranks=3)
    assert "has not been made" in refused(small, "tau-simulate", "--set", "pairs.new.maps=['a','b']", ranks=3)


def test_a_launcher_that_does_not_match_is_refused(small):
    message = refused(small, "tau-theory", "--output", "never", env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert "does not match" in message and not (small / "never").exists()


def test_one_ranks_exception_stops_all_and_finished_blocks_are_kept(small, tmp_path):
    folder = copy_of(small, tmp_path)
    (folder / SIMULATIONS).unlink()
    (folder / "sitecustomize.py").write_text("""
import os, time
if "PMI_RANK" in os.environ:
    from taumpi.products.blocks import BlockFile
    write, written = BlockFile.write_many, []
    def faulty(*arguments):
        if len(written) == 10:
            time.sleep(600) if os.environ["PMI_RANK"] == "0" else 1 / 0
        written.append(write(*arguments))
    BlockFile.write_many = faulty
""")
    start = time.monotonic()
    assert "rank 1 failed" in run(folder, "tau-simulate", ranks=2, status=1, env={"PYTHONPATH": str(folder)}).stderr
    assert time.monotonic() - start < 300 and not (folder / SIMULATIONS).exists()
    assert "continuing" in run(folder, "tau-simulate", ranks=3).stderr
    assert_same_product(small / SIMULATIONS, folder / SIMULATIONS)


@pytest.mark.parametrize("product", [SIMULATIONS, "run/pairs/axb/estimator.h5"])
def test_a_failed_write_leaves_nothing_half_made(small, tmp_path, product):
    folder = copy_of(small, tmp_path)
    (folder / product).unlink()
    # A limit on the size of a file makes writes fail as a full disk does.
    message = refused(
        folder, "tau-run", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
    )
    assert "cannot be written" in message and not (folder / product).exists() and not list(folder.glob("**/*.tmp"))
    run(folder, "tau-run", "--until", "simulate")
    assert_same_product(small / product, folder / product)


@pytest.mark.parametrize(
    ("product", "maker", "reader"),
    [(SIMULATIONS, "tau-simulate", "tau-simlow"), ("run/pairs/axb/momento.h5", "tau-momento", "tau-scan")],
)
@pytest.mark.parametrize("truncated", [False, True])
def test_a_damaged_product_is_named_and_rebuilt(small, tmp_path, product, maker, reader, truncated):
    folder = copy_of(small, tmp_path)
    (folder / "run/pairs/axb/simlow.h5").unlink()
    content = bytearray((folder / product).read_bytes())
    content[len(content) // 2] ^= 1
    (folder / product).write_bytes(content[: len(content) // 2] if truncated else content)
    message = refused(folder, reader)
    assert f"{product} is damaged" in message and maker in message
    run(folder, maker)
    assert_same_product(small / product, folder / product)


def test_one_writer_at_a_time_and_no_lock_after_death(small, tmp_path):
    folder = copy_of(small, tmp_path)
    first = subprocess.Popen(
        command_line(["tau-simulate", *settings("simulations.realisations=200000")]),
        cwd=folder,
        env=ENV,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        assert "Simulating" in first.stderr.readline()
        assert f"process {first.pid}" in refused(folder, "tau-momento")
    finally:
        first.kill()
        first.wait()
    assert "up to date" in run(folder, "tau-simulate").stderr


def test_a_product_that_is_open_in_h5py_is_sound(small, tmp_path):
    folder = copy_of(small, tmp_path)
    before = times_of(folder)
    with h5py.File(folder / SIMULATIONS), h5py.File(folder / "run/pairs/axb/momento.h5"):
        assert "damaged" not in run(folder, "tau-run", "--until", "momento").stderr
    assert times_of(folder) == before


def test_a_rerun_restores_deleted_exports_and_clears_finished_checkpoints(small, tmp_path):
    folder = copy_of(small, tmp_path)
    (table,) = folder.glob("run/**/prob_table.txt")
    contents = table.read_bytes()
    table.unlink()
    leftover = folder / "run/pairs/axb/.estimator.h5.parts"
    leftover.mkdir()
    run(folder, "tau-run", "--until", "simlow")
    assert table.read_bytes() == contents and not leftover.exists()
