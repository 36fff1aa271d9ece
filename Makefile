PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
PACKAGING := pyproject.toml setup.py $(wildcard bin/*)
PIP_INSTALL = $(VENV)/bin/pip install --quiet --disable-pip-version-check
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: install demo docs test test-cluster test-every-key lint bench

install: $(VENV)/.installed

$(VENV)/.installed: $(PACKAGING)
	$(PYTHON) -m venv $(VENV)
	$(PIP_INSTALL) --editable '.[all,dev]'
	touch $@ $(VENV)/.installed-for-demo

# The demo needs taumpi and MPI, and none of the tools or the other extras.
$(VENV)/.installed-for-demo: $(PACKAGING)
	$(PYTHON) -m venv $(VENV)
	$(PIP_INSTALL) --editable '.[mpich]'
	touch $@

demo: $(VENV)/.installed-for-demo
	$(VENV)/bin/mpiexec -n $(RANKS) $(VENV)/bin/tau-run configs/planck-ee.toml

docs: install
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/manual
	@echo "The manual is build/manual/index.html"

test: install
	OMP_NUM_THREADS=1 $(VENV)/bin/pytest --numprocesses 2 --dist worksteal

# Needs Debian's slurmctld, slurmd, slurm-client, munge, openmpi-bin and iproute2, and must run as root.
# Its tests are few and often wait, so there are more workers than cores.
test-cluster: install
	OMP_NUM_THREADS=1 tests/with_slurm.sh $(VENV)/bin/pytest --numprocesses 4 --dist loadfile -m cluster

# It changes each key of the config in turn, and compares a rerun with a clean run.
test-every-key: install
	OMP_NUM_THREADS=1 $(VENV)/bin/pytest --numprocesses 2 --dist worksteal -m every_key

# It needs an idle machine. `make bench ONLY="simulate momento"` runs some.
bench: install
	$(VENV)/bin/python benchmarks/run.py $(ONLY)

lint: install
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo
