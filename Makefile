# Each target prepares .venv as far as it needs. None installs a system package.
# ARGS goes to the target's program: make test ARGS='-k wire'

BIN := .venv/bin
PIP := $(BIN)/python -W 'ignore:Editable installation' -m pip --quiet --disable-pip-version-check
INSTALL := $(BIN)/python tools/check_install.py
PYX := $(shell find idnc_net -name '*.pyx' -o -name '*.pxi' -o -name '*.h')
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
# Many tests wait for a timer or a paced transfer, which leaves room for more workers than cores.
WORKERS ?= $(shell echo $$(($$(nproc) * 3 / 2)))

.PHONY: help demo test lint fuzz bench standalone env dev
.PHONY: check-packaging check-pythons check-standalone check-boot check-aarch64 check-platforms check-container
# Two runs of pip must not share an environment.
.NOTPARALLEL:

help:
	@echo 'make demo             send a file to lossy receivers over loopback'
	@echo 'make test             run the tests; those in network namespaces need root'
	@echo 'make lint             run ruff and mypy, and check the layers'
	@echo 'make fuzz             fuzz the parsers and state machines; ARGS="--seconds 60" for longer'
	@echo 'make check-packaging  install each kind of package, and complete a transfer with it'
	@echo 'make check-pythons    run the tests on each other Python; QUICK=1 for one transfer'
	@echo 'make standalone       build a bundle that needs no Python, in dist/'
	@echo 'make check-standalone build it, and image a disk in a root with only busybox; needs root'
	@echo 'make check-boot       image a Debian disk onto a larger one, and boot it in QEMU; needs root'
	@echo 'make check-aarch64    build a wheel for aarch64, and test its kernels under QEMU'
	@echo 'make check-platforms  build with clang, and run the tests on a 32-bit Python'
	@echo 'make check-container  build the image with podman, and run the Compose file; needs root'
	@echo 'make bench            compare with udpcast, UFTP, NORM and rsync; needs root'
	@echo 'make env              only put the commands in .venv/bin'

demo: env
	@$(BIN)/python tools/demo.py $(ARGS)

test: dev
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal $(ARGS)

lint: dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

fuzz: env .venv/extra-fuzz
	$(BIN)/python tools/fuzz.py $(ARGS)

check-packaging: dev
	$(INSTALL) packages

check-pythons: env
	$(INSTALL) $(if $(QUICK),python-transfers,python-tests)

standalone: env
	$(INSTALL) bundle

check-standalone: env
	$(INSTALL) standalone

check-boot: env
	$(INSTALL) boot

check-aarch64: dev
	$(INSTALL) aarch64

check-platforms: dev
	$(INSTALL) platforms

check-container: env
	$(INSTALL) container

bench: env .venv/extra-plot
	$(BIN)/python tools/bench.py $(ARGS)

# Under PYTHONDONTWRITEBYTECODE, every start of a command would compile the source again.
env: .venv/installed
	@$(BIN)/python -m compileall -q idnc_net

dev: env .venv/extra-dev .venv/extra-plot .venv/extra-metrics

# Debian's Python cannot put pip in an environment without python3-venv, but an outer pip can.
$(BIN)/pip:
	@test -n '$(PYTHON)' || { echo 'Python 3.11 or later is needed: make PYTHON=PATH' >&2; exit 1; }
	@$(PYTHON) -m venv .venv >/dev/null 2>&1 \
	|| { $(PYTHON) -m venv --without-pip .venv \
		&& $(PYTHON) -m pip --python $(BIN)/python --quiet install pip; } \
	|| { echo 'cannot create .venv with pip: install python3-venv' >&2; exit 1; }

# A module that fails to compile is skipped, so its older build must not stay in use.
.venv/installed: pyproject.toml setup.py $(PYX) | $(BIN)/pip
	@echo 'Installing idnc-net in .venv, which takes about a minute'
	@find idnc_net -name '*.so' -delete
	@$(PIP) install --editable .
	@touch $@

# Only the extra's own list: `pip install .[extra]` would compile the project once more.
.venv/extra-%: pyproject.toml | .venv/installed
	@echo 'Installing the $* extra in .venv'
	@$(BIN)/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
	print(*(r for r in project["optional-dependencies"]["$*"] if project["name"] not in r), sep="\n")' > $@.txt
	@$(PIP) install --requirement $@.txt
	@mv $@.txt $@
