PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

# pip compiles nothing, since most of torch is never imported. What is imported must be kept, or every start is slow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-ros bench-ros lint bench weights gif api

demo: .venv/.base
	$(BIN)/dynosim run concourse --video out/demo.mp4 --force
	@echo "The video is out/demo.mp4"

gif: .venv/.base
	$(BIN)/dynosim run unknown-office --seed 2 --headless --video docs/demo.gif --force

api: .venv/.dev
	$(BIN)/python docs/make_api.py > docs/api.md

test: .venv/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-ros: .venv/ros/.ready
	tests/ros/isolated.sh .venv/ros/bin/python -m pytest tests/ros/test_live.py

bench-ros: .venv/ros/.ready
	tests/ros/isolated.sh .venv/ros/bin/python -m benchmarks $(FLAGS) ros

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

weights: .venv/.bench
	$(BIN)/python -m benchmarks training
	cp out/weights/*.onnx dynosim/forecasting/weights/

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $@

# These wheels restart every Python of their environment, so they get one of their own. It borrows all else from .venv.
.venv/ros/.ready: tests/ros/requirements.txt .venv/.dev
	$(BIN)/python -m venv --clear --without-pip .venv/ros
	$(BIN)/python -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
		> "$$(.venv/ros/bin/python -c 'import site; print(site.getsitepackages()[0])')/shared.pth"
	.venv/ros/bin/python -m pip install --quiet --no-compile --prefer-binary --requirement $<
	@touch $@
