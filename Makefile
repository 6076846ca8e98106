PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# $(call install,EXTRAS). With two retries for pip's five, an unreachable index fails sooner.
define install
@$(BIN)/python tools/install_cpu_torch.py
@echo "Installing Equivar[$(1)] into $(VENV), at the versions in requirements.lock."
@echo "The first time takes a few minutes."
$(BIN)/pip install --quiet --retries 2 --constraint requirements.lock --editable '.[$(1)]'
endef

.PHONY: demo test test-long test-docker lint docs bench lock test-tools

# On a terminal the demo stays up, so that there is time to open the dashboard.
demo: $(VENV)/.run
	@if [ -t 0 ] && [ -t 1 ]; then $(BIN)/equivar demo --stay; else $(BIN)/equivar demo; fi

# The tests start many processes, which find their bytecode ready even where Python may not write
# it. tests/conftest.py orders the files.
test: $(VENV)/.dev test-tools
	$(BIN)/python -m compileall -q shared services cli
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -ra --durations=25

test-long: $(VENV)/.dev test-tools
	$(BIN)/pytest -m long -s --timeout 3600

test-docker: $(VENV)/.dev
	$(BIN)/pytest -m docker --timeout 3000

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ROWS)

# Record the versions now installed as the tested ones.
lock:
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

# The tests drive a browser and run an agent made of curl and jq.
test-tools: $(VENV)/.dev
	@missing=$$(for tool in chromium curl jq; do command -v $$tool >/dev/null || echo $$tool; done); \
	if [ -z "$$missing" ]; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
		apt-get install -y -qq --no-install-recommends $$missing >/dev/null; \
	elif ! command -v chromium >/dev/null; then $(BIN)/playwright install chromium; fi

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Equivar needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml requirements.lock | $(BIN)/python
	$(call install,trainer)
	@touch $@

$(VENV)/.docs: pyproject.toml requirements.lock | $(BIN)/python
	$(call install,docs)
	@touch $@ $(VENV)/.run

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/python
	$(call install,dev)
	@touch $@ $(VENV)/.run $(VENV)/.docs
