# What the scripts in this folder share. Sourcing it moves to the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

project=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# The checks build each configuration once, so debug information and incremental state only cost time.
export CARGO_PROFILE_DEV_DEBUG=0 CARGO_INCREMENTAL=0
export CARGO_TARGET_DIR=$project/target

# Every feature but `quinn`, which is slow to build and has its tests in `tests/integrations`.
features=--features=http,hyper,io,reactor,server,test-util,tower,tracing,variants

# Only `tests/dumps.rs` needs the second flag. With the same flags, the unstable checks share a build.
unstable_flags="--cfg tokio_unstable --cfg pairing_timer_taskdump"

# The exit status of a script that lacks a tool, and has checked nothing.
SKIPPED=77

# Prints a command, with the seconds since the script started, and runs it.
step() {
    printf '\n==> [%d s] %s\n' "$SECONDS" "$*"
    "$@"
}

# Moves to a new copy of the workspace. It has no lock file, so cargo resolves the dependencies again.
enter_copy() {
    cd "$(mktemp -d "$scratch/copy.XXXXXX")"
    cp -r "$project"/{Cargo.toml,README.md,benches,docs,examples,src,tests} .
}

# Moves to a new copy of the library alone, on the given version of tokio or else on the newest.
enter_library_copy() {
    enter_copy
    sed -i.bak -e '/^members = /d' -e '/^default-members = /d' Cargo.toml
    if [[ -n ${1:-} ]]; then
        # The tokio-util that the tests compare with may need a newer tokio, so any that fits will do.
        sed -i.bak \
            -e "s/^tokio = { version = \"[0-9.]*\"/tokio = { version = \"=$1\"/" \
            -e 's/^tokio-util = { version = "[0-9.]*"/tokio-util = { version = "0.7"/' \
            Cargo.toml
    fi
    cargo tree --depth 1 --edges normal | grep "tokio v${1:-}"
}
