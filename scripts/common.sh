# shellcheck shell=bash
# Shared by the scripts. Source it from the project's root.

# shellcheck disable=SC2034  # used by the scripts that source this
build_packages=(build-essential pkg-config libclang-dev libdpdk-dev iproute2 ethtool iputils-ping)

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian; going on in the hope that these are installed: $*" >&2
        return
    fi
    for package in "$@"; do
        if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
            missing+=("$package")
        fi
    done
    if [ ${#missing[@]} -gt 0 ]; then
        echo "Installing ${missing[*]}" >&2
        # One unreachable source should not stop the others from being used.
        as_root apt-get update -qq || true
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

# Installs a package that the tests run in namespaces of their own, and turns off its service if it is new.
# Usage: install_without_starting PACKAGE PROGRAM [SERVICE], where the service is by default named as the program is.
install_without_starting() {
    if command -v "$2" >/dev/null || [ -x "/usr/sbin/$2" ] || [ -d "/usr/lib/$2" ]; then return; fi
    install_packages "$1"
    if [ -d /run/systemd/system ]; then as_root systemctl disable --now "${3:-$2}"; fi
}

# Builds packages of the workspace for release, and sets $release to the folder they land in.
build_release() {
    cargo build --locked --release "${@/#/--package=}"
    release=${CARGO_TARGET_DIR:-target}/release
}

# Runs `cargo test`. Tests make network namespaces, so they run as root. The build does not.
test_as_root() {
    local runner=()
    if [ "$(id -u)" != 0 ]; then
        runner=(--config "target.'cfg(unix)'.runner = ['sudo', '--preserve-env']")
    fi
    cargo test --locked "${runner[@]}" "$@"
}
