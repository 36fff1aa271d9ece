"""taumpi.Analysis and its results, as a notebook or a script meets them."""

import json
import logging
import os
import tomllib

import matplotlib
import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import SMALL, assert_same_product, copy_of, datasets, run, times_of

import taumpi
from taumpi import Analysis, UserError


def with_arrays(folder):
    config = tomllib.loads(SMALL) | {"output": folder / "run"}
    for name, settings in config["maps"].items():
        settings["file"] = np.load(folder / f"{name}.npy")
    return config


def test_arrays_share_the_commands_products_and_give_their_numbers(small, theory, tmp_path, capfd):
    folder = copy_of(small, tmp_path)
    rows, before = json.loads(run(folder, "tau-scan", "--json").stdout), times_of(folder / "run")
    state = dict(matplotlib.rcParams), dict(os.environ), logging.root.manager.disable
    analysis = Analysis(with_arrays(folder)).run(until="scan")
    assert {name for name, time in times_of(folder / "run").items() if before[name] != time} == {"scan.h5"}
    assert capfd.readouterr() == ("", "")
    assert state == (dict(matplotlib.rcParams), dict(os.environ), logging.root.manager.disable)
    for row, posterior in zip(rows, analysis.posteriors(), strict=True):
        assert row == {key: getattr(posterior, key) for key in row}
        assert np.trapezoid(posterior.density * [posterior.tau**0, posterior.tau], posterior.tau) == (
            pytest.approx([1, analysis.posterior("axb", row["likelihood"]).mean])
        )
    np.testing.assert_array_equal(analysis.spectra()["EE"], datasets(folder / "run/pairs/axb/spectra.h5")["EE"])
    ours, loaded = (
        analysis.likelihood(likelihood="momento"),
        taumpi.load_likelihood(folder / "run/pairs/axb/momento.h5"),
    )
    assert ours.log_likelihood(cls := {"ee": theory.spectra["EE"][3]}) == loaded.log_likelihood(cls) < -1
    analysis.run(until="check", verbose=True)
    shown = capfd.readouterr()
    assert "0 failed" in shown.out and "check: up to date" in shown.err and "up to date" in str(analysis.estimate())


def test_results_display_and_plot_with_their_verdict_and_keep_names_as_text(small, tmp_path):
    config, name = with_arrays(copy_of(small, tmp_path)), "_<b>$x_{$"
    config["maps"]["b"]["file"] = config["maps"]["a"]["file"]
    config |= {"mock": True, "likelihoods": {name: {"method": "momento"}}, "validation": {"skies": 50}}
    analysis = Analysis(config).run(until="validate")
    with pytest.warns(taumpi.TrustWarning, match="same map"):
        posterior, posteriors, _ = analysis.posterior(), analysis.posteriors(), analysis.likelihood()
    assert posterior.trust == "failed" and set(posterior.failed_checks) == set(analysis.checks().failed)
    assert "FAILED" in repr(posterior) and any("Do not trust" in warning for warning in analysis.warnings)
    assert analysis.validation().verdict == "undecided" and analysis.validation().peak.shape == (3, 50)
    for result in (posterior, posteriors, analysis.spectra(), analysis.validation(), analysis.checks()):
        page = result._repr_html_()
        assert str(result).startswith("[MOCK data]") and "<table>" in page and name not in page
        if hasattr(result, "plot"):
            axes = result.plot(Figure().subplots(), color="k")
            axes.figure.savefig(tmp_path / "plot.png")
            assert "MOCK" in axes.get_legend().get_texts()[-1].get_text()


def test_a_result_is_never_stale_or_a_guess(small, tmp_path):
    folder = copy_of(small, tmp_path)
    analysis = Analysis(folder / "taumpi.toml", overrides={"likelihoods.late.method": "pixel"})
    mistakes = {
        "say which likelihood.*'simlow'; .*'momento'": analysis.posterior,
        "no likelihood fits that": lambda: analysis.posterior("bxa", "momento"),
        "no pair bxa: the config has axb": lambda: analysis.spectra("bxa"),
        r'late.h5 has not been made.\nMake it with `run\(until="pixel"\)`': lambda: analysis.posterior(None, "late"),
        r"no \[mcmc\]": analysis.parameters,
        "no stage 'spectrum'": lambda: analysis.run("spectrum"),
        "no config file plank-ee.*planck-ee": lambda: Analysis("plank-ee"),
        "^sky.nsid is not a known key": lambda: Analysis({"sky": {"nsid": 4}}),
        "likelihoods.x.method must be one of simlow": lambda: Analysis({"likelihoods": {"x": {}}}),
        "of type list": lambda: Analysis([]),
    }
    for message, call in mistakes.items():
        with pytest.raises(UserError, match=message):
            call()
    assert analysis.posterior(likelihood="momento").trust == "unchecked"  # the checks do not yet know of "late"
    np.save(folder / "a.npy", 1.01 * np.load(folder / "a.npy"))
    with pytest.raises(UserError, match="stale"):
        analysis.posterior(likelihood="momento")


def test_a_published_table_as_an_array(small, theory):
    table = np.loadtxt(next(small.glob("run/pairs/axb/simlow.cobaya/**/prob_table.txt")))
    analysis = Analysis(small / "taumpi.toml", overrides={"likelihoods.theirs": {"method": "table", "file": table}})
    theirs, ours = analysis.posterior("published"), analysis.posterior(likelihood="simlow")
    assert theirs.mean == pytest.approx(ours.mean, abs=1e-4) and theirs.trust == "unchecked"
    np.testing.assert_array_equal(analysis.likelihood(likelihood="theirs").values, table)


def test_a_ready_config_writes_beside_the_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    analysis = Analysis("planck-ee", likelihoods="simlow")
    assert analysis.output == tmp_path / "runs/planck-ee" and "simulate" in str(analysis.estimate())
    with pytest.raises(UserError, match=f"{tmp_path}/data/"):
        Analysis("sroll2").run()
    assert not list(tmp_path.iterdir())


def test_under_mpi(small, tmp_path):
    folder = copy_of(small, tmp_path)
    for name in ("pairs/axb/simulations", "pairs/axb/momento", "maps/degraded/maps/b"):
        (folder / f"run/{name}.h5").unlink()
    script = """
import numpy as np, taumpi
from mpi4py.MPI import COMM_WORLD as world

def outcome(b):
    try:
        analysis = taumpi.Analysis("taumpi.toml", overrides={"maps.b.file": b}).run(until="momento")
    except taumpi.UserError as error:
        return str(error)
    return analysis.posterior(likelihood="momento").mean if world.rank else ""  # results need no other rank

b = np.load("b.npy")
found = world.gather([outcome(b + world.rank), outcome(b * 1e-6), outcome(b)])
if found:
    print(*(repr(own) for own in zip(*found)), sep="\\n")
"""
    result = run(folder, "python", "-c", script, ranks=2)
    different, wrong, right = result.stdout.splitlines()
    assert different.count("different configs or arrays") == wrong.count("believable") == 2 and not result.stderr
    assert right == repr(("", Analysis(small / "taumpi.toml").posterior(likelihood="momento").mean))
    assert_same_product(small / "run/pairs/axb/simulations.h5", folder / "run/pairs/axb/simulations.h5")


def test_a_notebook_shows_progress_and_tables_and_no_text(small, tmp_path):
    folder, updates = copy_of(small, tmp_path), []
    (folder / "run/pairs/axb/simulations.h5").unlink()
    cells = 'import taumpi; a = taumpi.Analysis("taumpi.toml").run(until="simulate")', "a.posteriors()"
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            updates.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *rest)

    Client(notebook, resources={"metadata": {"path": folder}}).execute()
    assert any("<progress" in html and "simulate: " in html for html in updates)
    assert [output.output_type for cell in notebook.cells for output in cell.outputs] == [
        "display_data",
        "execute_result",
    ]
    assert "<td>passed</td>" in notebook.cells[1].outputs[0].data["text/html"]


def test_released_names_keep_their_paths():
    from taumpi.inference.cobaya_likelihood import TauLikelihood

    assert TauLikelihood is taumpi.TauLikelihood and all(hasattr(taumpi, name) for name in taumpi.__all__)
