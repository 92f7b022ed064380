# Every target does all its own set-up on Debian or Ubuntu with Rust installed.

CARGO_TARGET_DIR ?= target
TARGET := $(abspath $(CARGO_TARGET_DIR))
CAMGATE := $(TARGET)/release/camgate
PYTHON := $(TARGET)/tmp/python/bin/python
BENCH ?= speed

BUILD_PACKAGES := build-essential ca-certificates cmake curl libavcodec-dev libavformat-dev \
	libclang-dev libswscale-dev nasm pkg-config python3-pip tzdata
TUTORIAL_PACKAGES := jq mosquitto
TEST_PACKAGES := $(TUTORIAL_PACKAGES) chromium e2fsprogs faketime ffmpeg gir1.2-gst-rtsp-server-1.0 \
	gstreamer1.0-plugins-bad gstreamer1.0-plugins-good iproute2 mbpoll mosquitto-clients openssl \
	pgbouncer postgresql python3-gi python3-venv shellcheck tinyproxy-bin wrk
ARM64_PACKAGES := crossbuild-essential-arm64 libavcodec-dev:arm64 libavformat-dev:arm64 \
	libstd-rust-web-dev:arm64 libswscale-dev:arm64 qemu-user rustc-web

.PHONY: run build test test-full lint bench deb deb-arm64 tools

run: build
	scripts/apt-install $(TUTORIAL_PACKAGES)
	$(CAMGATE) setup
	$(CAMGATE) serve $(ARGS)

build:
	scripts/apt-install $(BUILD_PACKAGES)
	cargo build --release --locked $(FEATURES:%=--features %)

test: tools
	scripts/test $(ARGS)

# With every seed, cycle and kill.
test-full: export TEST_PERCENT = 100
test-full: test

lint: tools
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	$(PYTHON) -m ruff check --no-cache .
	$(PYTHON) -m ruff format --no-cache --check .
	$(PYTHON) -m mypy --strict --ignore-missing-imports --cache-dir $(TARGET)/tmp/mypy benches packaging
	shellcheck .ci/run $$(grep -rl '^#!.*sh$$' scripts packaging)
	command -v npm || scripts/apt-install npm
	cd web && npm install --silent --no-audit --no-fund && npm run --silent lint

# BENCH is the name of a script in benches/.
bench: FEATURES = $(if $(filter sync,$(BENCH)),fleet)
bench: export CAMGATE_ASSETS = $(TARGET)/tmp/assets
bench: build tools
	$(CAMGATE) setup --no-github
	$(if $(filter maps,$(BENCH)),$(PYTHON) -m pip install --quiet umap-learn==0.6.1)
	CAMGATE=$(CAMGATE) $(PYTHON) -B benches/$(BENCH).py

deb: build
	scripts/build-deb $$(dpkg --print-architecture) $(CAMGATE) $(CAMGATE) $(TARGET)

# Debian 12's own compiler is used, since it comes with a standard library for arm64.
deb-arm64: build
	scripts/apt-install $(ARM64_PACKAGES)
	RUSTC=/usr/bin/rustc PKG_CONFIG_ALLOW_CROSS=1 \
		PKG_CONFIG_LIBDIR=/usr/lib/aarch64-linux-gnu/pkgconfig \
		CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
		cargo build --release --locked --target aarch64-unknown-linux-gnu --target-dir $(TARGET)/arm64
	scripts/build-deb arm64 $(TARGET)/arm64/aarch64-unknown-linux-gnu/release/camgate $(CAMGATE) $(TARGET)

tools:
	scripts/apt-install $(BUILD_PACKAGES) $(TEST_PACKAGES)
	scripts/python-env $(TARGET)/tmp/python requirements.txt
