# Each target sets up its own environment, in .venv. Pass options as in `make demo ARGS=--headless`.
VENV ?= .venv
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
RUN := $(VENV)/bin/python
INSTALL := $(RUN) -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: help install demo test test-slow lint install-check faults paper accuracy detection conditions ablation steadiness endurance soft-sensing speed
.NOTPARALLEL:

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

install: $(VENV)/.has-runtime ## install brsl as .venv/bin/brsl

demo: $(VENV)/.has-runtime ## run a broker, a worker and a simulated plant, and open the plant page
	@$(RUN) -m app demo $(ARGS)

test: $(VENV)/.has-test ## run the tests, but for the long runs on Kafka
	$(RUN) -m pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test ## run the long runs on Kafka
	$(RUN) -m pytest --numprocesses 2 --dist worksteal -m slow $(ARGS)

lint: $(VENV)/.has-test ## check style, types and the direction of imports
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

install-check: $(VENV)/.has-test ## install the last commit as a wheel and from its git URL, and run each one's demo
	.ci/install-check $(RUN)

faults: $(VENV)/.has-test ## inject faults into real workers, and compare their records with a backtest
	$(RUN) -m tests.faults $(ARGS)

paper: $(VENV)/.has-bench ## reproduce the paper's tables and figures
	$(RUN) -m benchmarks.paper $(ARGS)

accuracy: $(VENV)/.has-bench ## score predictions on real plants' data; ARGS names the data folder
	$(RUN) -m benchmarks.real_data $(ARGS)

soft-sensing: $(VENV)/.has-bench ## score a delayed output's predictions; ARGS names the data folder
	$(RUN) -m benchmarks.soft_sensing $(ARGS)

detection: $(VENV)/.has-bench ## measure how soon changes are found, and how many reports are false
	$(RUN) -m benchmarks.detection $(ARGS)

conditions: $(VENV)/.has-bench ## score conditions beside a T² chart and River's drift detectors; ARGS names the folder of runs
	$(RUN) -m benchmarks.conditions $(ARGS)

ablation: $(VENV)/.has-bench ## measure what each part of the default method adds
	$(RUN) -m benchmarks.ablation $(ARGS)

steadiness: $(VENV)/.has-bench ## measure how far equations move from day to day; ARGS names the data folder
	$(RUN) -m benchmarks.steadiness $(ARGS)

endurance: $(VENV)/.has-bench ## run a million rows with upsets
	$(RUN) -m benchmarks.endurance $(ARGS)

speed: $(VENV)/.has-bench ## measure speed beside other libraries; run it on an idle machine
	$(RUN) -m benchmarks.speed $(ARGS)

# pip comes last in a new environment, so one that was left half made is made again.
$(VENV)/bin/pip:
	@test -n "$(PYTHON)" || { echo "brsl needs Python 3.11 or later. Install it, or run make PYTHON=/path/to/it." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-runtime: pyproject.toml constraints.txt | $(VENV)/bin/pip
	@echo "Installing brsl and its dependencies into $(VENV)..."
	@$(INSTALL) .
	@touch $@

$(VENV)/.has-test: pyproject.toml constraints.txt | $(VENV)/bin/pip
	@echo "Installing brsl and its test tools into $(VENV)..."
	@$(INSTALL) '.[test]'
	@touch $(VENV)/.has-runtime $@

$(VENV)/.has-bench: pyproject.toml constraints.txt | $(VENV)/bin/pip
	@echo "Installing brsl and the benchmarks' libraries into $(VENV)..."
	@$(INSTALL) '.[test,bench]'
	@touch $(VENV)/.has-runtime $(VENV)/.has-test $@
