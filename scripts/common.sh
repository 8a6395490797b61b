# shellcheck shell=bash
# Sourced by the other scripts. Leaves the shell at the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

checkout=$PWD
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
# Outside programs that Debian does not package, kept between runs.
tools=${XDG_CACHE_HOME:-$HOME/.cache}/twillfs-tools
export PATH="$tools/bin:$PATH:/usr/sbin:/sbin"

# The words that run a command as root, with this user's Rust toolchain.
as_root=(env)
if ((EUID != 0)); then
    as_root=(sudo --preserve-env env "PATH=$PATH" "HOME=$HOME")
fi

step() {
    printf '\n== [%d s] %s\n' "$SECONDS" "$*"
}

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Puts the binary under test first on the PATH: $TWILLFS, or else a release build.
use_twillfs() {
    if [[ -z ${TWILLFS:-} ]]; then
        cargo build --release --locked
        export TWILLFS=$target/release/twillfs
    fi
    PATH=$(dirname "$TWILLFS"):$PATH
}

# Moves into a new folder with a mountpoint `mnt`. Both are cleared when the script ends.
enter_scratch() {
    scratch=$(mktemp -d -t twillfs-scratch-XXXXXX)
    trap leave_scratch EXIT
    chmod 755 "$scratch"
    cd "$scratch"
    mkdir mnt
}

leave_scratch() {
    cd /
    if findmnt "$scratch/mnt" > /dev/null; then
        twillfs unmount "$scratch/mnt" || fusermount3 -uz "$scratch/mnt"
    fi
    [[ ! -e $scratch/server/pid ]] || kill -9 "$(< "$scratch/server/pid")"
    rm -rf --one-file-system "$scratch"
}

# expect CODE COMMAND...
expect() {
    local wanted=$1 code=0
    shift
    "$@" || code=$?
    ((code == wanted)) || fail "'$*' exited with $code, not $wanted"
}

# Runs `cargo test` with its test programs as root, since they mount things.
cargo_test_as_root() {
    local runner
    runner=$(printf "'%s'," "${as_root[@]}")
    cargo --config "target.'cfg(unix)'.runner = [$runner]" test --locked "$@"
}

# For one of plain, compressed, encrypted, both and buckets, sets the arrays `creating` and `opening`
# to the flags, and `disk` to what the members' names start with.
# shellcheck disable=SC2034
choose_features() {
    creating=() opening=() disk=disk
    [[ $1 =~ ^(plain|compressed|encrypted|both|buckets)$ ]] || fail "$1 is not plain, compressed, encrypted, both or buckets"
    if [[ $1 == buckets ]]; then
        "$checkout/scripts/s3-server" server 9700 &> /dev/null &
        until [[ -e server/pid ]]; do
            kill -0 $! || fail "the S3 server has ended; run scripts/install-tools, and free the ports from 9700 on"
            sleep 0.2
        done
        disown
        export AWS_ACCESS_KEY_ID=twill AWS_SECRET_ACCESS_KEY=not-a-secret
        disk=s3+http://127.0.0.1:9700/tank/disk
    fi
    if [[ $1 == compressed || $1 == both ]]; then
        creating+=(--compression zstd)
    fi
    if [[ $1 == encrypted || $1 == both ]]; then
        (umask 077 && echo secret > key)
        opening=(--key-file "$PWD/key")
        creating+=(--encrypt "${opening[@]}")
    fi
}

# Deletes members: directories, or prefixes on the server of `choose_features buckets`.
lose() {
    local member bucket=http://127.0.0.1:9700/tank
    local curl=(curl -sf --noproxy '*' -u twill:not-a-secret --aws-sigv4 aws:amz:us-east-1:s3 -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD')
    for member; do
        if [[ $member == s3+* ]]; then
            "${curl[@]}" "$bucket?list-type=2&prefix=${member##*/}%2F" | grep -oP '<Key>\K[^<]+' |
                sed "s|^|$bucket/|" | xargs "${curl[@]}" -X DELETE
        else
            rm -r "$member"
        fi
    done
}
