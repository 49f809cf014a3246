PYTHON ?= python3
VENV ?= .venv
# Anything that installs into the active environment, such as `uv pip install`.
INSTALL ?= $(VENV)/bin/python -m pip install
# What leans on the versions of JAX, Optax, Flax and Orbax: every optimizer, stored states and `fit`.
PORTABLE = tests/test_contract.py::test_a_jitted_step_donates_its_buffers_and_compiles_once \
	tests/test_upgrade.py::test_every_form_gives_one_state_with_the_same_diagnostics \
	tests/optimizers/test_any_model.py::test_parameters_that_are_split_by_hand_take_the_step_of_the_whole \
	tests/stages/test_muon.py::test_layers_on_a_mesh_train_as_on_one_device \
	tests/wrappers/test_tapped.py::test_scan_and_remat_and_a_call_that_is_not_differentiated \
	tests/fit/test_watching.py::test_more_steps_go_on_with_the_run_that_won \
	tests/fit/test_released.py::test_a_loader_gets_its_own_state_back \
	tests/solvers/test_paths.py
LOWER_BOUNDS = $(shell grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | grep -v hatchling | tr -d '"' | sed 's/>=/==/')
# Two workers fill two cores, on which the threads of BLAS would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q
IN_PARALLEL = -n 2 --dist worksteal
# The tests start dozens of interpreters, each of which would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-programs test-trainers test-oldest test-newest test-h100 docs notebooks states lint

demo: $(VENV)/.has-demo
	$(VENV)/bin/python -m polyax.demo --fit

test: $(VENV)/.has-test
	$(PYTEST) $(IN_PARALLEL) -m "not program and not slow" $(TESTS)

# The slowest checks, such as those on simulated devices.
test-slow: $(VENV)/.has-test
	$(PYTEST) $(IN_PARALLEL) -m "slow and not program" $(TESTS)

# The demo, the examples and the notebooks, each run as a whole.
test-programs: $(VENV)/.has-test
	$(PYTEST) $(IN_PARALLEL) -m "program and not trainer" $(TESTS)

# Tunix, Keras, PyTorch's loaders and TensorBoard, which are large.
test-trainers: override VENV = .venv-trainers
test-trainers:
	$(MAKE) VENV=$(VENV) $(VENV)/.has-trainers
	$(PYTEST) tests/test_trainers.py

# With every dependency at its lower bound.
test-oldest: override VENV = .venv-oldest
test-oldest:
	$(MAKE) VENV=$(VENV) PINS="$(LOWER_BOUNDS)" $(VENV)/.has-core-test
	$(PYTEST) $(PORTABLE)

# With the newest dependencies, which need a newer `PYTHON`.
test-newest: override VENV = .venv-newest
test-newest:
	$(MAKE) VENV=$(VENV) $(VENV)/.has-core-test
	$(PYTEST) $(PORTABLE)

# What XLA makes of an update for an H100. Its compiler needs a newer `PYTHON`, and no GPU.
test-h100: override VENV = .venv-h100
test-h100:
	$(MAKE) VENV=$(VENV) $(VENV)/.has-h100
	JAX_PLATFORMS=cpu $(PYTEST) --noconftest -o filterwarnings= tests/test_h100.py

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(VENV))/bin:$$PATH" mkdocs build --strict

states: $(VENV)/.has-test
	$(VENV)/bin/python tests/test_checkpoints.py

notebooks: $(VENV)/.has-test
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Polyax needs Python 3.11 or later. Name one: make PYTHON=python3.11 ..."; exit 1; }
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that an installation is repeated only when the dependencies change.
$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	VIRTUAL_ENV=$(abspath $(VENV)) $(INSTALL) --quiet --editable ".[$*]" $(PINS)
	@touch $@
