# `make demo`, `make test` and `make docs` each set up an environment in .venv/, and install the same
# wheel in it.

PYTHON ?= python3
# The folders are listed too, so that removing a file rebuilds the wheel.
SOURCES := $(shell find rlm src -name __pycache__ -prune -o -print) meson.build meson.options

# Most of what is installed is never imported, so Python compiles and keeps the rest on first use.
PIP_INSTALL := pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs tutorials clean
.PRECIOUS: .venv/%/dependencies

demo: .venv/demo/ready
	.venv/demo/bin/python examples/demo.py

# A file's tests stay in one process, since they share fixtures that are slow to make.
test: .venv/test/ready
	.venv/test/bin/pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile $(TESTS)

lint: .venv/test/ready
	PATH="$(CURDIR)/.venv/test/bin:$$PATH" bash ci/lint

# The manual, as a site in build/docs. A warning, such as one of a broken link, fails the build.
docs: .venv/docs/ready
	rm -rf build/docs build/doctrees
	.venv/docs/bin/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "The manual is at build/docs/index.html"

# Runs the tutorials, and renews their pictures and printed output. RLM_DATA names the data's folder.
tutorials: .venv/docs/ready
	.venv/docs/bin/python docs/_tools/remake_tutorials.py $(PAGES)

# The two jobs let the downloads overlap the compile.
.venv/%/ready: $(SOURCES) pyproject.toml
	$(MAKE) --no-print-directory --jobs=2 build/wheel/ready .venv/$*/dependencies
	$(@D)/bin/$(PIP_INSTALL) --no-deps --force-reinstall build/wheel/*.whl
	touch $@

.venv/tools/dependencies: GROUPS := build
.venv/test/dependencies: GROUPS := test jax lint
.venv/docs/dependencies: GROUPS := docs
# With --use-pep517, a dependency that has no wheel gets its own build tools.
.venv/%/dependencies: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(PYTHON) ci/requirements.py $(GROUPS) >$(@D)/requirements.txt
	$(@D)/bin/$(PIP_INSTALL) --use-pep517 --requirement $(@D)/requirements.txt
	touch $@

# The build folder is kept, so only what changed is compiled again. Ninja would take the limit of
# two jobs from MAKEFLAGS.
build/wheel/ready: $(SOURCES) .venv/tools/dependencies
	rm -rf $(@D)
	MAKEFLAGS= PATH="$(CURDIR)/.venv/tools/bin:$$PATH" pip wheel --quiet --no-deps \
		--no-build-isolation --config-settings=build-dir=build/release --wheel-dir $(@D) .
	touch $@

clean:
	rm -rf .venv build
