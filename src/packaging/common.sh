# What build-deb and build-tarball share: their flags, the binary, and the files that go with it.
# After this, the working folder is the checkout, and $work is a scratch folder.
set -euo pipefail
umask 022

usage() {
    sed -n '2,/^source /s/^# \?//p' "$0" >&2
    exit 2
}

binary='' out=''
while (($#)); do
    (($# >= 2)) || usage
    case $1 in
    --binary) binary=$(realpath -e "$2") ;;
    --out) out=$(realpath -m "$2") ;;
    *) usage ;;
    esac
    shift 2
done

cd "$(dirname "$0")/../.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
if [[ -z $binary ]]; then
    cargo build --locked --release --target-dir "$target"
    binary=$target/release/tessera
fi

# Cargo prints `...#tessera@VERSION` or `...#VERSION`.
version=$(cargo pkgid --package tessera | sed 's/.*[#@]//')

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Writes standard input to a file.
put() {
    install -D -m 644 /dev/stdin "$1"
}

# Fills the folder $2 with what is to be installed under the prefix $1.
stage() {
    local prefix=$1 to=$2
    install -D --strip "$binary" "$to/bin/tessera"
    "$binary" --data /var/lib/tessera generate unit --system --binary "$prefix/bin/tessera" |
        put "$to/lib/systemd/system/tessera.service"
    "$binary" generate sysctl | put "$to/lib/sysctl.d/50-tessera.conf"
    "$binary" generate modules | put "$to/lib/modules-load.d/tessera.conf"
    "$binary" generate man | gzip -9n | put "$to/share/man/man1/tessera.1.gz"
    "$binary" generate completions bash | put "$to/share/bash-completion/completions/tessera"
    "$binary" generate completions fish | put "$to/share/fish/vendor_completions.d/tessera.fish"
    put "$to/share/doc/tessera/copyright" <LICENSE
    {
        echo "The binary contains these crates, each under the licence that follows its version."
        echo
        cargo tree --locked --edges normal,no-proc-macro --prefix none --format '{p} {l}' |
            sed '/^tessera/d; s/ (\*)$//' | LC_ALL=C sort -u
    } | put "$to/share/doc/tessera/crates"
}
