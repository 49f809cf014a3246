PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test notebooks lint

demo: $(VENV)/.has-demo
	$(VENV)/bin/python -m polyax.demo

test: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q -n 2 --dist worksteal $(TESTS)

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
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	@touch $@
