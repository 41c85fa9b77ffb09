# Every target sets up the environment that it needs: see scripts/with-env and docs/install.md.

TESTS ?=
# A pytest expression of markers, for test-on-N.
MARKS ?=
# The numbers of ranks on which `make test` runs the parallel tests.
RANKS ?= 3
MPIRUN ?= mpirun
# The processes that share the tests on one rank.
WORKERS ?= 2
# With mpich or openmpi here, any target runs in conda's environment for that MPI, in .conda/.
CONDA_MPI ?=
export CONDA_MPI

# What check-conda runs on three ranks: partitions, messages and files, with few forms to compile.
QUICK_TESTS := tests/meshes tests/io/test_paraview.py -k 'not steady and not each_kind'

RUN := bash scripts/with-env

# The ranks fill the cores already.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

# Unless told, Open MPI refuses to run as root, and to start more ranks than there are cores.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

# MPICH's waiting ranks spin, and starve the working one when cores are short. This makes them sleep.
SLEEP_WHEN_IDLE := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=16
CORES := $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
for-ranks = $(shell [ $(1) -gt $(CORES) ] && echo $(SLEEP_WHEN_IDLE))

.PHONY: help demo test test-slow test-conda lint docs check-wheel check-conda benchmark benchmark-quick
.NOTPARALLEL:
MAKEFLAGS += --no-print-directory

help:
	@echo "make demo         solve the plate example on two ranks, into output/"
	@echo "make test         run the tests on one rank, and the parallel ones on three"
	@echo "make test-slow    run the long studies and the demos, and the other tests on two ranks"
	@echo "make test-on-N    run the tests on N ranks (or some: TESTS=tests/FILE)"
	@echo "make test-conda   do make test in conda's environment (CONDA_MPI=mpich or openmpi)"
	@echo "make lint         run ruff and mypy"
	@echo "make docs         build the manual, into build/docs/"
	@echo "make check-wheel  build the wheel, and solve the sample with it in a new environment"
	@echo "make check-conda  compare the examples' costs under conda's Open MPI, and run a few tests"
	@echo "make benchmark    run the benchmarks (or, in five minutes: make benchmark-quick)"

demo:
	@$(RUN) "" $(MPIRUN) -n 2 wgocp solve wgocp/examples/plate/plate.toml --out output

test:
	@$(MAKE) test-on-1 MARKS="not slow"
	@$(MAKE) $(RANKS:%=test-on-%) MARKS="parallel and not slow"

test-slow:
	@$(MAKE) test-on-1 MARKS=slow
	@$(MAKE) test-on-2 MARKS="slow or not parallel"

test-conda:
	@$(MAKE) test CONDA_MPI=$(or $(CONDA_MPI),mpich)

# Some of these tests start ranks of their own, beside the other workers.
test-on-1:
	@echo "Testing on one rank"
	@$(SLEEP_WHEN_IDLE) $(RUN) test pytest -n $(WORKERS) --dist worksteal -m "$(MARKS)" $(TESTS)

# Pytest limits each test (see pyproject.toml). This limit ends a hang outside the tests.
test-on-%:
	@echo "Testing on $* ranks"
	@MPIEXEC_TIMEOUT=$(or $(MPIEXEC_TIMEOUT),1800) $(call for-ranks,$*) \
		$(RUN) test $(MPIRUN) -n $* python scripts/pytest_ranks.py -m "$(MARKS)" $(TESTS)

lint:
	$(RUN) lint ruff check
	$(RUN) lint ruff format --check
	$(RUN) lint mypy

docs:
	@$(RUN) docs sphinx-build -q -W --keep-going -n -E docs build/docs
	@echo "Open build/docs/index.html"

check-wheel:
	@$(RUN) lint bash scripts/check-wheel

check-conda: OTHER := CONDA_MPI=$(or $(CONDA_MPI),openmpi)
check-conda:
	@CONDA_MPI= $(RUN) "" python scripts/example_costs.py save build/costs.json
	@$(OTHER) $(RUN) test python scripts/example_costs.py compare build/costs.json
	@$(MAKE) test-on-3 $(OTHER) MARKS="parallel and not slow" TESTS="$(QUICK_TESTS)"

benchmark:
	@$(RUN) bench python benchmarks/accuracy.py
	@$(RUN) bench python benchmarks/run.py
	@$(RUN) bench python benchmarks/ipopt.py
	@$(RUN) bench python benchmarks/kernels.py
	@$(RUN) bench python benchmarks/ranks.py
	@$(RUN) bench python benchmarks/transient.py
	@$(RUN) bench python benchmarks/cliffs.py
	@$(RUN) bench python benchmarks/parts.py
	@$(RUN) bench python benchmarks/limits.py
	@$(RUN) bench python benchmarks/stokes.py

benchmark-quick:
	@$(RUN) bench python benchmarks/run.py quick again command
