# `make demo` and `make test` each set up an environment of their own, and build rlm in it.

PYTHON ?= python3
BUILD_TOOLS := meson-python ninja cython
SOURCES := $(shell find rlm src -type f -not -name '*.pyc') meson.build pyproject.toml

.PHONY: demo test lint clean

demo: .venv/demo/ready
	.venv/demo/bin/python examples/demo.py

test: .venv/test/ready
	.venv/test/bin/pytest $(TESTS)

lint: .venv/test/ready
	PATH="$(CURDIR)/.venv/test/bin:$$PATH" bash ci/lint

.venv/test/ready: EXTRAS := [test,lint]
.venv/%/ready: $(SOURCES)
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(BUILD_TOOLS)
	PATH="$(CURDIR)/$(@D)/bin:$$PATH" $(@D)/bin/pip install --quiet --no-build-isolation \
		--config-settings=build-dir=build/$* '.$(EXTRAS)'
	touch $@

clean:
	rm -rf .venv build
