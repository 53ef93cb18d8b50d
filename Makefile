PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
TABLE := --measures sojourn_time,nodes.0.offered_rate,nodes.0.carried_rate,nodes.0.mean_time \
	--customers 2e7 --seed 1 --jobs -1

.PHONY: tables check test lint installed-layout types layers coverage lower-bounds numba-version slurm engine-table bench clean

tables: $(VENV)/.run
	@printf '\nVinarskiy 2018, Table I: the symmetric network\n'
	@$(BIN)/fastqn compare fastqn/examples/symmetric.toml --vary arrival_rate=2,3,3.6,4 $(TABLE)
	@printf '\nVinarskiy 2018, Table II: the ring\n'
	@$(BIN)/fastqn compare fastqn/examples/ring.toml --vary arrival_rate=3,3.5,4,4.5 $(TABLE)

check: lint types layers test

# The two workers fill both cores, so further threads in the BLAS library would only wait for them.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -p no:benchmark -n 2 --dist worksteal

# Coverage cannot see into compiled code, so the kernels run as plain Python.
coverage: $(VENV)/.dev
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q -p no:benchmark -n 2 --dist worksteal -m 'not needs_jit' --cov

# The tests, with the oldest version of each dependency that pyproject.toml allows. Needs Python 3.11.
lower-bounds:
	$(PYTHON) -m venv --clear .venv-lower
	sed -n '/^dependencies/,/^test/p' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' \
		> .venv-lower/bounds.txt
	.venv-lower/bin/python -m pip install --quiet --constraint .venv-lower/bounds.txt --editable '.[test]'
	.venv-lower/bin/pytest -q -p no:benchmark -n 2 --dist worksteal -W default $(TESTS)

# Every kernel against its reference, under the version of Numba given as NUMBA=0.68.1. A version in
# kernels/numba_versions.py gets the short pipeline, and any other the plain compiler.
numba-version:
	$(PYTHON) -m venv --clear build/numba
	build/numba/bin/python -m pip install --quiet --editable '.[test]' numba==$(NUMBA)
	build/numba/bin/pytest -q -p no:benchmark tests/project/test_brief_runs.py

# The manual's batch script on a one-node Slurm. Needs root, and Debian's slurm-wlm and iproute2.
slurm: $(VENV)/.dev
	unshare --net --uts $(BIN)/pytest -q -p no:benchmark tests/cluster/on_slurm.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter need the tree as it is installed, with kernels and sweeps inside fastqn.
installed-layout:
	rm -rf build/installed && mkdir -p build/installed
	cp -Rp fastqn build/installed/ && cp -Rp kernels sweeps build/installed/fastqn/

types: $(VENV)/.dev installed-layout
	cd build/installed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p fastqn

layers: $(VENV)/.dev installed-layout
	cd build/installed && $(BIN)/lint-imports ../../pyproject.toml --no-cache --no-logo

engine-table: $(VENV)/.dev
	$(BIN)/python -m tests.reference.engine_table

bench: $(VENV)/.peers
	$(BIN)/pytest -q bench --benchmark-quiet $(BENCH)

clean:
	rm -rf $(VENV) .venv-lower build fastqn.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable . && touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]' && touch $@

$(VENV)/.peers: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev,peers]' && touch $@
