# shellcheck shell=bash
# Starts a broker, builds the command and the wheel, and installs that with the tools of the tests
# outside the checkout. Source it at the project's root. It ends in python/, with `$scratch` set.
# shellcheck source=integration/common.sh
source integration/common.sh

python=${PYTHON:-python3}
# One build directory for all of it, and no optimiser, so that librdkafka is built once.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
export MDX_TEST_BINARY=$CARGO_TARGET_DIR/debug/mdx-config
export MATURIN_PEP517_ARGS="--profile dev"
export PIP_DISABLE_PIP_VERSION_CHECK=1

"$python" -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
start_broker
scratch=$(mktemp -d)
at_exit "rm -rf '$scratch'"
"$python" -m venv "$scratch/tests"
"$scratch/tests/bin/pip" install --quiet --requirement python/requirements-dev.txt
PATH=$scratch/tests/bin:$PATH

build_programs
cd python || exit
maturin build --locked --quiet --out "$scratch/wheels"
pip install --quiet --no-index "$scratch"/wheels/mdx_config-*-cp311-abi3-*.whl
