# shellcheck shell=bash
# Shared by the scripts that need a real broker or a system package. Source it at the project's root.

NOIDA_VERSION=0.2.3
RELEASE_0_1=5f4d742
RELEASE_0_2=f6d3956

# Adds a command to those that run when the script ends.
at_exit() {
    exit_commands="$1; ${exit_commands:-}"
    trap 'eval "$exit_commands"' EXIT
}

# Installs those of the given Debian packages that are missing. Each is a name, or
# `command:package` where the two differ.
need_packages() {
    local missing=() entry sudo=()
    for entry in "$@"; do
        command -v "${entry%%:*}" >/dev/null || dpkg -s "${entry##*:}" >/dev/null 2>&1 || missing+=("${entry##*:}")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "please install: ${missing[*]}" >&2
        return 1
    fi
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Builds the command and the examples with the same features of every dependency as `cargo test`, so
# that neither compiles anything again after the other.
build_programs() {
    cargo build --locked --bins --examples
}

# Sets the variable $1 to the binary of the commit $2, which it builds from git's history. It fails
# on an error, and leaves the variable unset in a copy of the project that lacks that history.
build_release() {
    local variable=$1 commit=$2
    local home=$PWD/target/release-$commit
    if [[ ! -x $home/mdx-config ]]; then
        git cat-file -e "$commit^{commit}" 2>/dev/null || return 0
        mkdir -p "$home/source"
        git archive "$commit" | tar -x -C "$home/source"
        # Cargo tells packages apart by name, so this one gets another, and can share what is compiled.
        sed -i 's/^name = "mdx-config"$/name = "mdx-config-released"/' "$home/source/Cargo."{toml,lock}
        printf '\n[lib]\nname = "mdx_config"\n' >>"$home/source/Cargo.toml"
        sed -i 's/^doc = false$/&\npath = "src\/main.rs"/' "$home/source/Cargo.toml"
        # It is built once and never debugged.
        CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false cargo build \
            --manifest-path "$home/source/Cargo.toml" --target-dir target --bin mdx-config-released
        cp target/debug/mdx-config-released "$home/mdx-config"
    fi
    export "$variable=$home/mdx-config"
}

# Sets MDX_TEST_RELEASED to the binary of 0.1.0, and MDX_TEST_RELEASED_0_2 to that of 0.2.0.
build_releases() {
    build_release MDX_TEST_RELEASED "$RELEASE_0_1"
    build_release MDX_TEST_RELEASED_0_2 "$RELEASE_0_2"
}

# Sets the variable $1 to the server $2, where that is installed or Debian's package of that name can
# be had. The package is only unpacked, since installing it would start the server.
find_server() {
    local variable=$1 name=$2 program sudo=()
    local home=$PWD/target/$name
    local path=$PATH:/usr/sbin:$home/usr/sbin:$home/usr/bin
    if ! PATH=$path command -v "$name" >/dev/null && command -v apt-get >/dev/null; then
        ((EUID == 0)) || sudo=(sudo)
        "${sudo[@]}" apt-get update -qq
        mkdir -p "$home"
        (cd "$home" && apt-get download -qq "$name" && dpkg -x "$name"_*.deb .)
    fi
    if program=$(PATH=$path command -v "$name"); then
        export "$variable=$program"
    fi
}

# Sets NOIDA_DB to that broker's program.
install_noida() {
    local home=$PWD/target/noida-db-$NOIDA_VERSION
    # The program itself: the package's wrapper does not pass signals on.
    export NOIDA_DB=$home/noida_db/noida-db
    if [[ ! -x $NOIDA_DB ]]; then
        python3 -m pip --version >/dev/null 2>&1 || need_packages python3-pip
        python3 -m pip install --quiet --upgrade --target "$home" "noida-db==$NOIDA_VERSION"
        chmod +x "$NOIDA_DB"
    fi
}

# Sets KAFKA_BROKERS, unless it is set. A broker that this starts ends with the script. Its fetches
# wait a little, which spares the processor, unless the argument is --no-fetch-wait.
# shellcheck disable=SC2120 # Only the benchmarks give it.
start_broker() {
    [[ -z ${KAFKA_BROKERS:-} ]] || return 0
    local port preload=
    install_noida
    port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
    broker_data=$(mktemp -d)
    if [[ ${1:-} != --no-fetch-wait ]]; then
        preload=$broker_data/fetch_wait.so
        cc -shared -fPIC -Wall -Wextra -Wconversion -Werror -o "$preload" integration/fetch_wait.c
    fi
    LD_PRELOAD=$preload "$NOIDA_DB" start --only kafka --host 127.0.0.1 --kafka-port "$port" \
        --data-dir "$broker_data" >"$broker_data/log" 2>&1 &
    broker_pid=$!
    at_exit "kill -KILL $broker_pid; wait $broker_pid 2>/dev/null || true; rm -rf '$broker_data'"
    for _ in {1..100}; do
        if (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; then
            export KAFKA_BROKERS=127.0.0.1:$port
            return 0
        fi
        sleep 0.1
    done
    cat "$broker_data/log" >&2
    return 1
}
