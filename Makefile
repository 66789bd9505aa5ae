PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP ?= $(BIN)/pip

# The tests start Python hundreds of times, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test install pytest lint test-ros test-compiled check-kubernetes clean

# `make demo HTTP=127.0.0.1:9400` also serves the live page there.
demo: $(VENV)/.demo
	$(BIN)/aoi demo $(if $(HTTP),--http $(HTTP))

test: lint pytest

install: $(VENV)/.dev

# Four workers keep two cores busy, since many tests wait on real time.
pytest: $(VENV)/.dev
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Real rclpy nodes, where DDS can reach nothing else. It needs root or user namespaces.
test-ros: $(VENV)/.dev build/ros
	ROS_PYTHON=$(CURDIR)/build/ros/bin/python bench/ros2/isolated.sh \
		$(BIN)/pytest -q -n 3 tests/connectors/ros2/check_real.py

# Needs cmake, g++ and Python's headers.
build/ros: bench/ros2/install.sh | $(BIN)/pip
	PYTHON=$(PYTHON) PIP='$(PIP)' $< $@ || { rm -rf $@; exit 1; }
	@touch $@

# The suite again, in a copy with the compiled engine. Benchmarks that are run there measure that.
test-compiled: build/compiled
	cd $< && PYTHONPATH=$(abspath $<) $(abspath $(BIN))/pytest -q -n 4 --dist worksteal

build/compiled: $(VENV)/.dev $(shell git ls-files 2>/dev/null)
	rm -rf $@ && git clone --quiet --no-checkout . $@
	git ls-files | tar -cT - | tar -xC $@
	AOI_COMPILE=1 $(BIN)/pip install --quiet --no-deps --upgrade --target $@ .

# Needs etcd, kube-apiserver and kubectl on PATH.
check-kubernetes: $(VENV)/.dev
	$(BIN)/pytest -q tests/deploy/check_kubernetes.py

clean:
	rm -rf $(VENV) build

$(VENV)/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[plot]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	VIRTUAL_ENV=$(VENV) $(PIP) install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.demo

# Debian and Ubuntu ship venv without ensurepip; a pip from outside can stand in for it.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "aoi needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -m venv $(VENV) >/dev/null 2>&1 \
	|| { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; } \
	|| { echo "This Python has neither ensurepip nor pip. On Debian or Ubuntu: apt install python3-venv" >&2; exit 1; }
