# `make run` and `make test` each do all their own set-up on Debian or Ubuntu with Rust installed.

CARGO_TARGET_DIR ?= target
CAMGATE := $(CARGO_TARGET_DIR)/release/camgate
PYTHON_ENV := $(abspath $(CARGO_TARGET_DIR))/tmp/python
PYTHON := $(PYTHON_ENV)/bin/python

BUILD_PACKAGES := build-essential ca-certificates cmake curl libavcodec-dev libavformat-dev \
	libclang-dev libswscale-dev nasm pkg-config python3-pip
TEST_PACKAGES := e2fsprogs faketime ffmpeg mosquitto openssl postgresql python3-venv shellcheck

.PHONY: run build test lint test-tools

run: build
	$(CAMGATE) setup
	$(CAMGATE) serve $(ARGS)

build:
	scripts/apt-install $(BUILD_PACKAGES)
	cargo build --release --locked

test: test-tools
	scripts/test $(ARGS)

lint: test-tools
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	$(PYTHON) -m ruff check --no-cache .
	$(PYTHON) -m ruff format --no-cache --check .
	shellcheck .ci/run $$(grep -rl "^#!.*sh$$" scripts)

test-tools:
	scripts/apt-install $(BUILD_PACKAGES) $(TEST_PACKAGES)
	scripts/python-env $(PYTHON_ENV) tests/python/requirements.txt
