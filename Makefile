PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench gallery

demo: $(VENV)/.core
	$(BIN)/python examples/campus_outbreak.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -rsfE

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	rm -rf docs/api
	$(BIN)/sphinx-build -q -E -W -d site/.doctrees docs site
	@echo "Open site/index.html"

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run_all.py $(DATA)

gallery: $(VENV)/.core
	$(BIN)/python docs/remake_gallery.py
	$(BIN)/python docs/remake_tutorial.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --prefer-binary -e ".[$*]"
	touch $@
