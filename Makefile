PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-cedalion lint bench bench-smoke paper clean

demo: .venv/base
	$(BIN)/fastdot demo

paper: .venv/base
	$(BIN)/fastdot paper

test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

# Cedalion pins NumPy and SciPy, so it has an environment of its own.
test-cedalion: .venv/cedalion/ready
	.venv/cedalion/bin/python -m pytest tests/interop/test_cedalion.py tests/interop/test_mne.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Times the last commit. The two variables, where they are set, hold OpenBLAS to slow kernels.
bench: .venv/dev
	cd asv_bench && unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE && ../$(BIN)/asv machine --yes \
		&& ../$(BIN)/asv run --show-stderr $(ASV_FLAGS) 'HEAD^!' && ../$(BIN)/asv publish

# Runs every benchmark once on tiny cases, and times nothing.
bench-smoke: .venv/dev
	FASTDOT_BENCH_SMOKE=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python asv_bench/smoke.py

clean:
	rm -rf .venv asv_bench/.asv build dist fastdot-demo fastdot-paper

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/cedalion/ready: pyproject.toml
	$(PYTHON) -m venv .venv/cedalion
	.venv/cedalion/bin/python -m pip install --quiet --editable '.[cedalion]' pytest hypothesis
	touch $@

.venv/dev: .venv/base
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
