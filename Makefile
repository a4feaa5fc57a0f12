# `make test` installs what it needs under .cache, and runs every test.

PYTHON ?= python3
# Optional downloads. See docs/testing.md.
EXTRA_VECTORS ?= ../shared/vectors
API_SPECS ?= ../shared/api-specs
# For `make fuzz`: the time for each target, and which to run.
FUZZ_SECONDS ?= 600
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard fuzz/fuzz_targets/*.rs)))

TARGET := $(or $(CARGO_TARGET_DIR),target)
VENV := .cache/venv
BIN := $(abspath $(VENV))/bin
TOOLS := wonderboom/tests/tools
OFFICIAL := .cache/official
OURS := .cache/wonderboom
FUZZ := $(abspath .cache/fuzz)
SPEC := $(shell find spec/wonderboom ef_tests/pyspec/wonderboom_spec -name '*.md' -o -name '*.py')
EXAMPLES := $(basename $(notdir $(wildcard spec/*/examples/*.rs)))
HAVE_EXTRA := $(and $(wildcard $(EXTRA_VECTORS)/bls),$(wildcard $(EXTRA_VECTORS)/roaring),$(wildcard $(EXTRA_VECTORS)/eip3076))

# The release profile is the one that `cargo run --release -- devnet` builds, so there is one build.
# Cargo is kept from make's job slots, which are for running targets side by side.
CARGO := env -u MAKEFLAGS -u MFLAGS cargo
CARGO_TEST := EXTRA_VECTORS=$(abspath $(EXTRA_VECTORS)) API_SPECS=$(abspath $(API_SPECS)) \
	$(CARGO) test --release --workspace --locked --no-fail-fast
FILTER := --skip long_runs $(if $(HAVE_EXTRA),--include-ignored)
# Sanitizers need a nightly compiler. fuzz/.cargo/config.toml has the profile.
CARGO_FUZZ = cd fuzz && env -u MAKEFLAGS -u MFLAGS $(FUZZ)/bin/cargo-fuzz $(1) \
	--fuzz-dir . --dev --sanitizer none --features libfuzzer

.PHONY: test devnet-tests background python-tests other-tests long-runs fuzz fuzz-programs dist lint vectors tools

# The devnet tests mostly wait for the clock, so all the rest runs beside them, at the lowest priority.
# ALSO names further targets to run there.
test:
	$(MAKE) -j2 tools $(VENV)/installed
	$(MAKE) -j3 --keep-going devnet-tests background
ifeq ($(HAVE_EXTRA),)
	@echo "WARNING: the bls12-381-tests, RoaringFormatSpec and EIP-3076 sets were NOT run:" \
		"they are not in $(EXTRA_VECTORS). See docs/testing.md." >&2
endif

devnet-tests: tools
	$(CARGO_TEST) --test 'd*' -- $(FILTER)

background:
	nice -n 19 $(MAKE) --keep-going --output-sync other-tests python-tests $(ALSO)

python-tests: $(VENV)/installed
	cd ef_tests/pyspec && EXTRA_VECTORS=$(abspath $(EXTRA_VECTORS)) $(BIN)/python -m pytest -q

other-tests: vectors
	$(CARGO_TEST) --lib --bins --test '[!d]*' -- $(FILTER)
	$(CARGO_TEST) --doc
	for example in $(EXAMPLES); do $(CARGO) run --release --locked --example $$example || exit; done

# About four hours, as root. RUNS=kills or RUNS=fuzz picks some of them by name.
long-runs: vectors
ifneq ($(filter fuzz,$(or $(RUNS),fuzz)),)
	$(MAKE) --keep-going fuzz
endif
ifneq ($(RUNS),fuzz)
	ulimit -n $$(ulimit -Hn) && $(CARGO) test --release --workspace --locked --test devnet -- \
		--ignored --nocapture --test-threads 1 $(or $(filter-out fuzz,$(RUNS)),long_runs)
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

# In the release profile, clippy shares its build scripts and macros with the tests.
# It gives `--cfg fuzzing` only to our own crates, so no dependency is checked twice.
lint: $(VENV)/installed tools
	$(CARGO) fmt --all --check
	cd wonderboom && ../$(TOOLS)/node_modules/.bin/eslint --config ../$(TOOLS)/eslint.config.js dashboard/assets tests/tools
	$(TOOLS)/node_modules/.bin/tsc --noEmit --allowJs --checkJs --strict --target es2022 --module es2022 wonderboom/dashboard/assets/*.js
	$(CARGO) clippy --release --workspace --all-targets --locked -- -D warnings --cfg fuzzing
	cd ef_tests/pyspec && $(BIN)/ruff check . && $(BIN)/ruff format --check . && $(BIN)/mypy
	cd ef_tests/pyspec && $(BIN)/python -m wonderboom_spec.documents > $(abspath .cache)/spec_blocks.py
	cd ef_tests/pyspec && $(BIN)/ruff check --stdin-filename spec_blocks.py - < $(abspath .cache)/spec_blocks.py
	cd ef_tests/pyspec && $(BIN)/ruff format --check --config pyproject.toml ../../spec/wonderboom

dist:
	cargo build --release --workspace --locked --bin wonderboom
	packaging/archive.sh $(TARGET)/release/wonderboom $(TARGET)/dist

vectors: $(OFFICIAL) $(OURS).generated

tools: $(TOOLS)/node_modules/installed

$(TOOLS)/node_modules/installed: $(TOOLS)/package-lock.json
	cd $(TOOLS) && npm ci --ignore-scripts --no-audit --no-fund
	touch $@

$(OFFICIAL): | $(VENV)/installed
	ef_tests/scripts/official_vectors.sh $@ $(VENV) $(EXTRA_VECTORS)/consensus-spec-tests.tar.xz

$(OURS).generated: $(SPEC) $(VENV)/installed
	cd ef_tests/pyspec && $(BIN)/python -m wonderboom_spec $(abspath $(OURS))
	touch $@

$(VENV)/installed: ef_tests/pyspec/requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r $<
	touch $@
