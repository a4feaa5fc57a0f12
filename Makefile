# Each target installs what it needs under .cache. CONTRIBUTING.md and docs/testing.md describe them.

PYTHON ?= python3
# Which of the official vectors run: a fixed `sample` that reaches every handler, or `all`.
VECTORS ?= sample
# Optional downloads. The tests that need a missing one are skipped.
EXTRA_VECTORS ?= ../shared/vectors
API_SPECS ?= ../shared/api-specs
# For `make fuzz`: the time for each target, and which to run.
FUZZ_SECONDS ?= 600
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard fuzz/fuzz_targets/*.rs)))
# For `make api-fuzz`: the random requests for each route, and their seed.
API_EXAMPLES ?= 50
API_SEED ?= 1
# The commits whose public API must keep compiling.
RELEASES := 56c5ffe

ifeq ($(filter sample all,$(VECTORS)),)
$(error VECTORS is `$(VECTORS)`, but must be `sample` or `all`)
endif

TARGET := $(or $(CARGO_TARGET_DIR),target)
VENV := .cache/venv
BIN := $(abspath $(VENV))/bin
TOOLS := wonderboom/tests/tools
LODESTAR := $(TOOLS)/lodestar
OFFICIAL := .cache/official$(if $(filter sample,$(VECTORS)),-sample)
OURS := .cache/wonderboom
FUZZ := $(abspath .cache/fuzz)
API_FUZZ := .cache/api-fuzz
DENY := .cache/deny
SPEC := $(shell find spec/wonderboom ef_tests/pyspec/wonderboom_spec -name '*.md' -o -name '*.py')
PYTHON_FILES := $(SPEC) $(wildcard ef_tests/pyspec/tests/*.py ef_tests/pyspec/*.toml scripts/*/*.py)
JS_FILES := $(wildcard wonderboom/dashboard/assets/*.js $(TOOLS)/*.js $(LODESTAR)/*.js)
EXAMPLES := $(basename $(notdir $(wildcard spec/*/examples/*.rs)))

IS_ROOT := $(filter 0,$(shell id -u))
HAVE_EXTRA := $(and $(wildcard $(EXTRA_VECTORS)/bls),$(wildcard $(EXTRA_VECTORS)/roaring),$(wildcard $(EXTRA_VECTORS)/eip3076))
HAVE_NGINX := $(and $(shell command -v nginx),$(shell command -v openssl))
HAVE_API_SPECS := $(and $(wildcard $(API_SPECS)/beacon),$(wildcard $(API_SPECS)/keymanager))

export EXTRA_VECTORS := $(abspath $(EXTRA_VECTORS))
export API_SPECS := $(abspath $(API_SPECS))
export OFFICIAL_VECTORS ?= $(abspath $(OFFICIAL))/tests

# Cargo is kept from make's job slots, which are for running targets side by side.
CARGO := env -u MAKEFLAGS -u MFLAGS cargo
# Always the whole workspace: a single package would get other features, and so another build.
CARGO_TEST := $(CARGO) test --workspace --locked --no-fail-fast
NO_DEVNET := --lib --bins --test '[!d]*'
LONG_RUN := ulimit -n $$(ulimit -Hn) && $(CARGO_TEST) --release --test devnet -- --ignored --nocapture --test-threads 1
# Sanitizers need a nightly compiler. fuzz/.cargo/config.toml has the profile.
CARGO_FUZZ = cd fuzz && env -u MAKEFLAGS -u MFLAGS $(FUZZ)/bin/cargo-fuzz $(1) \
	--fuzz-dir . --dev --sanitizer none --features libfuzzer

.PHONY: test check quick-tests slow-tests devnet-tests python-tests background interop scale long-runs \
	speedups api-fuzz fuzz fuzz-programs lint clippy deny public-api dist vectors tools interop-tools

# The devnet tests mostly wait for the clock, so all the rest runs beside them, at the lowest priority.
# ALSO names further targets to run there.
test:
	$(MAKE) -j2 --keep-going devnet-tests background
	@echo "Passed. Of the official vectors, $(if $(filter sample,$(VECTORS)),a fixed sample ran: VECTORS=all runs them all,all ran)."
ifeq ($(IS_ROOT),)
	@echo "SKIPPED: the tests named as_root_*, which need root."
endif
ifeq ($(HAVE_EXTRA),)
	@echo "SKIPPED: the bls12-381-tests, RoaringFormatSpec and EIP-3076 sets, which are not in $(EXTRA_VECTORS)."
endif
	@echo "Not part of this target: make interop, make scale, make long-runs."

background:
	nice -n 19 $(MAKE) -j2 --keep-going --output-sync slow-tests python-tests $(ALSO)

check: lint quick-tests python-tests

quick-tests: vectors
	$(CARGO_TEST) $(NO_DEVNET)

slow-tests: quick-tests
	$(CARGO_TEST) $(NO_DEVNET) -- --ignored $(if $(HAVE_EXTRA),,slow_)
	$(CARGO_TEST) --doc
	for example in $(EXAMPLES); do $(CARGO) run --locked --example $$example || exit; done

# ONLY picks tests by a part of their name.
devnet-tests:
ifdef ONLY
	$(CARGO_TEST) --test devnet -- --include-ignored --skip long_runs $(ONLY)
else
	$(CARGO_TEST) --test devnet -- $(if $(IS_ROOT),--include-ignored --skip long_runs --skip interop_)
endif

python-tests: $(VENV)/installed
	cd ef_tests/pyspec && $(BIN)/python -m pytest -q -rs

speedups: $(VENV)/installed
	cd ef_tests/pyspec && COMPARE_ALL_VECTORS=1 $(BIN)/python -m pytest -q tests/test_speedups.py

# Against other people's software and definitions.
interop: interop-tools
	$(CARGO_TEST) --test devnet -- --ignored interop_ $(if $(HAVE_API_SPECS),,--skip standard_schema) \
		$(if $(HAVE_NGINX),,--skip interop_nginx) $(if $(ETHREX),,--skip interop_ethrex)
ifeq ($(ETHREX),)
	@echo "SKIPPED: the test named interop_ethrex_*, which needs ETHREX (see docs/execution.md)."
endif
ifeq ($(HAVE_NGINX),)
	@echo "SKIPPED: the test named interop_nginx_*, which needs nginx and openssl on the PATH."
endif
ifeq ($(HAVE_API_SPECS),)
	@echo "SKIPPED: the tests named *_standard_schema, whose definitions are not in $(API_SPECS)."
endif

# Schemathesis against two small devnets, from the standard's definition and from ours.
api-fuzz: $(API_FUZZ)/installed
	$(CARGO) build --workspace --locked --bin wonderboom
	PYTHONPATH=scripts $(API_FUZZ)/bin/python -m api_fuzz $(TARGET)/debug/wonderboom \
		--examples $(API_EXAMPLES) --seed $(API_SEED) \
		$(if $(HAVE_API_SPECS),--standard $(API_SPECS)/beacon/beacon-node-oapi.yaml)
ifeq ($(HAVE_API_SPECS),)
	@echo "SKIPPED: the standard's routes, whose definition is not in $(API_SPECS)."
endif

$(API_FUZZ)/installed: scripts/api_fuzz/requirements.txt
	$(PYTHON) -m venv $(API_FUZZ)
	$(API_FUZZ)/bin/pip install --quiet -r $<
	touch $@

scale:
	$(LONG_RUN) scale_

# About four hours, as root. RUNS=kills or RUNS=fuzz picks some of them by name.
long-runs:
ifneq ($(filter fuzz,$(or $(RUNS),fuzz)),)
	$(MAKE) --keep-going fuzz
endif
ifneq ($(RUNS),fuzz)
	$(LONG_RUN) $(or $(filter-out fuzz,$(RUNS)),long_runs)
endif

# With -j, targets run side by side. Several write files for each input, so those go in memory if they can.
fuzz: $(addprefix fuzz-,$(FUZZ_TARGETS))

fuzz-%: fuzz-programs vectors
	@export TMPDIR=$(or $(wildcard /dev/shm),/tmp); $(call CARGO_FUZZ,run) $* -- \
		-max_total_time=$(FUZZ_SECONDS) -timeout=60 -dict=edges.dict -entropic_scale_per_exec_time=1 \
		-print_final_stats=1 > $(FUZZ)/$*.log 2>&1 \
		|| { tail -n 60 $(FUZZ)/$*.log | cut -c -300; exit 1; }
	@echo "$*: $$(grep -w DONE $(FUZZ)/$*.log)"

fuzz-programs: $(FUZZ)/bin/cargo-fuzz
	$(call CARGO_FUZZ,build)

$(FUZZ)/bin/cargo-fuzz:
	$(CARGO) install cargo-fuzz --version 0.13.2 --locked --debug --root $(FUZZ)

lint: clippy .cache/python.linted .cache/js.linted

# Clippy gives `--cfg fuzzing` only to our own crates, so no dependency is checked twice.
clippy:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings --cfg fuzzing

.cache/python.linted: $(PYTHON_FILES) $(VENV)/installed
	cd ef_tests/pyspec && $(BIN)/ruff check . && $(BIN)/ruff format --check . && $(BIN)/mypy
	cd ef_tests/pyspec && $(BIN)/python -m wonderboom_spec.documents > $(abspath .cache)/spec_blocks.py
	cd ef_tests/pyspec && $(BIN)/ruff check --stdin-filename spec_blocks.py - < $(abspath .cache)/spec_blocks.py
	cd ef_tests/pyspec && $(BIN)/ruff format --check --config pyproject.toml ../../spec/wonderboom
	cd scripts && $(BIN)/ruff check . && $(BIN)/ruff format --check . && $(BIN)/mypy
	touch $@

.cache/js.linted: $(JS_FILES) $(TOOLS)/node_modules/installed
	cd wonderboom && ../$(TOOLS)/node_modules/.bin/eslint --config ../$(TOOLS)/eslint.config.js dashboard/assets tests/tools
	$(TOOLS)/node_modules/.bin/tsc --noEmit --allowJs --checkJs --strict --target es2022 --module es2022 wonderboom/dashboard/assets/*.js
	mkdir -p $(@D) && touch $@

deny: $(DENY)/bin/cargo-deny
	$< --locked check licenses bans sources

$(DENY)/bin/cargo-deny:
	CARGO_PROFILE_DEV_DEBUG=false $(CARGO) install cargo-deny --version 0.19.0 --locked --debug --root $(DENY)

public-api:
	for release in $(RELEASES); do \
		PYTHONPATH=scripts env -u MAKEFLAGS -u MFLAGS $(PYTHON) -m public_api $$release .cache/public-api || exit; \
	done

dist:
	WONDERBOOM_COMMIT=$$(git rev-parse HEAD) cargo build --release --workspace --locked --bin wonderboom
	packaging/archive.sh $(TARGET)/release/wonderboom $(TARGET)/dist

vectors: $(OFFICIAL) $(OURS).generated

tools: $(TOOLS)/node_modules/installed

interop-tools: tools .cache/lodestar.checked

# Not part of `lint`, which would then have to install these packages for their types.
.cache/lodestar.checked: $(wildcard $(LODESTAR)/*.js*) $(LODESTAR)/node_modules/installed $(TOOLS)/node_modules/installed
	$(TOOLS)/node_modules/.bin/tsc --project $(LODESTAR)
	mkdir -p $(@D) && touch $@

$(TOOLS)/node_modules/installed $(LODESTAR)/node_modules/installed: %/node_modules/installed: %/package-lock.json
	cd $* && npm ci --ignore-scripts --no-audit --no-fund
	touch $@

.cache/official-sample: ef_tests/scripts/official_sample.txt | $(VENV)/installed
	ef_tests/scripts/official_vectors.sh $@ $(VENV) $(EXTRA_VECTORS)/consensus-spec-tests.tar.xz

.cache/official: | $(VENV)/installed
	ef_tests/scripts/official_vectors.sh --all $@ $(VENV) $(EXTRA_VECTORS)/consensus-spec-tests.tar.xz

$(OURS).generated: $(SPEC) $(VENV)/installed
	cd ef_tests/pyspec && $(BIN)/python -m wonderboom_spec $(abspath $(OURS))
	touch $@

$(VENV)/installed: ef_tests/pyspec/requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r $<
	touch $@
