PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
TABLE := --measures sojourn_time,nodes.0.offered_rate,nodes.0.carried_rate,nodes.0.mean_time \
	--customers 2e7 --seed 1 --jobs -1

.PHONY: tables check test lint types bench clean

tables: $(VENV)/.run
	@printf '\nVinarskiy 2018, Table I: the symmetric network\n'
	@$(BIN)/fastqn compare fastqn/examples/symmetric.toml --vary arrival_rate=2,3,3.6,4 $(TABLE)
	@printf '\nVinarskiy 2018, Table II: the ring\n'
	@$(BIN)/fastqn compare fastqn/examples/ring.toml --vary arrival_rate=3,3.5,4,4.5 $(TABLE)

check: lint types test

test: $(VENV)/.dev
	$(BIN)/pytest -q -p no:benchmark -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the tree as it is installed, with kernels and sweeps inside the package.
types: $(VENV)/.dev
	rm -rf build/typed && mkdir -p build/typed
	cp -Rp fastqn build/typed/ && cp -Rp kernels sweeps build/typed/fastqn/
	cd build/typed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p fastqn

bench: $(VENV)/.peers
	$(BIN)/pytest -q bench --benchmark-quiet $(BENCH)

clean:
	rm -rf $(VENV) build fastqn.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable . && touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]' && touch $@

$(VENV)/.peers: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev,peers]' && touch $@
