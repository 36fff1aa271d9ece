"""Products on a model of a shared file system."""

import errno
import io
import shutil

import numpy as np
import pytest
from support import ROOT, assert_same_product, copy_of, run, settings

from taumpi.errors import UserError
from taumpi.products import hdf5
from taumpi.products.blocks import verify


def as_nfs_clients(folder, model):
    (folder / "sitecustomize.py").write_text("import nfs_client; nfs_client.install()")
    return {"PYTHONPATH": f"{folder}:{ROOT / 'tests'}", "NFS_MODEL": model}


def test_ranks_that_remember_failed_lookups_see_each_others_products(small, tmp_path):
    folder = copy_of(small, tmp_path)
    for made in ("maps", "noise", "pairs", "checks"):
        shutil.rmtree(folder / "run" / made)
    variants = settings("variants.noisier.maps.a.noise.white_uk_arcmin=80", "variants.later.likelihoods.momento.lmin=3")
    run(folder, "tau-run", "--until", "scan", *variants, ranks=3, env=as_nfs_clients(folder, "listing"))
    assert_same_product(small / "run/pairs/axb/simulations.h5", folder / "run/pairs/axb/simulations.h5")
    assert (folder / "run/variants/noisier/pairs/axb/momento.h5").exists()


@pytest.mark.parametrize(
    ("model", "early_question"), [("listing", "path.exists()"), ("never", "is_stored(path, Path.cwd())")]
)
def test_a_product_that_another_node_makes_after_this_one_has_asked(tmp_path, model, early_question):
    hdf5.write_product(tmp_path / "elsewhere/product.h5", {"value": 3})
    script = f"""
import os
from pathlib import Path
from taumpi.products.hdf5 import is_stored, read_product
path = Path("new/product.h5").absolute()
assert not {early_question}
os.system("mv elsewhere new")
assert path.exists() == ("{model}" == "never")  # the model misleads a plain question
print(read_product(path)["value"])
"""
    assert run(tmp_path, "python", "-c", script, env=as_nfs_clients(tmp_path, model)).stdout == "3\n"


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EMFILE, errno.EIO])
def test_a_fault_in_any_one_read_is_not_taken_for_damage(tmp_path, monkeypatch, number):
    path = tmp_path / "product.h5"
    hdf5.write_product(path, {"name": "x", "group": {"small": np.arange(5.0)}, "mapped": np.arange(2e4)})
    reads_left = 0

    def count_down():
        nonlocal reads_left
        reads_left -= 1
        if reads_left < 0:
            raise OSError(number, "injected")

    class Faulty(io.FileIO):
        def __init__(self, path, *_, **__):
            count_down()
            super().__init__(path)

        def readinto(self, buffer):
            count_down()
            return super().readinto(buffer)

    monkeypatch.setattr(hdf5, "open", Faulty, raising=False)
    for sound_reads in range(1000):
        reads_left = sound_reads
        try:
            verify(path)
        except UserError as error:
            assert not isinstance(error, hdf5.DamagedProduct) and "which is kept" in str(error), sound_reads
        else:
            break
    assert 5 < sound_reads < 999
