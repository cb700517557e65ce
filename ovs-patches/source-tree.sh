# shellcheck shell=bash
# What build, check and fuzz share: build dependencies, and a patched source tree that stays current.

series_dir=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
tarball=${OVS_TARBALL:-/usr/src/openvswitch/openvswitch.tar.gz}
jobs=${JOBS:-$(nproc)}
build_packages=(autoconf automake gcc libc6-dev libcap-ng-dev libssl-dev libtool libunbound-dev make
    openssl patch pkg-config python3 rsync)
[[ -n ${OVS_TARBALL:-} ]] || build_packages+=(openvswitch-source)
# The tree remembers its Python, and a virtual environment's may not last as long.
[[ ! -x /usr/bin/python3 ]] || export PYTHON3=${PYTHON3:-/usr/bin/python3}

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 1; }
usage() { sed -n '2,5s/^# \?//p' "$0"; }

# is_system_folder FOLDER: would a file put there replace or hide one of the system's Open vSwitch?
is_system_folder() {
    case $(realpath -m -- "$1") in
    /bin | /sbin | /usr/bin | /usr/sbin | /usr/local/bin | /usr/local/sbin | /usr/share/openvswitch) ;;
    *) return 1 ;;
    esac
}

# install_packages PACKAGE...
install_packages() {
    if ! command -v dpkg-query >/dev/null; then
        say "not a Debian system: assuming that it has the equivalents of $*"
        return
    fi
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300
        -o DPkg::Use-Pty=0)
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    say "installing ${missing[*]}"
    "${apt[@]}" update >&2 || say "could not update the package lists; trying those at hand"
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2 ||
        die "could not install them; as root, run: apt-get install ${missing[*]}"
}

# Prints the path of each patch, in order.
patches() {
    local name
    while read -r name _ || [[ -n $name ]]; do
        name=${name%$'\r'}
        [[ -z $name || $name == '#'* ]] || echo "$series_dir/$name"
    done <"$series_dir/series"
}

# Prints one digest of all the files named on standard input.
digest() { xargs -d '\n' cat | sha256sum | cut -d' ' -f1; }

# lock WORK: waits until no other run uses the folder WORK. Children inherit the lock, so that a
# compiler which outlives a killed run still keeps the next run waiting.
lock() {
    [[ $1 =~ ^[[:alnum:]/._+@,~-]+$ ]] ||
        die "Open vSwitch's makefiles cannot build in '$1': choose a path without spaces or special characters"
    mkdir -p "$1"
    exec 9>"$1/lock"
    flock -n 9 || { say "waiting for another run in $1"; flock 9; }
}

# logged WORK COMMAND...: runs the command in WORK/src, and shows its output only if it fails.
logged() {
    local work=$1 status=0
    shift
    # A killed compiler can leave half an object file that looks up to date: see prepare_tree.
    touch "$work/unfinished"
    (cd "$work/src" && "$@") >>"$work/log" 2>&1 || status=$?
    ((status >= 128)) || rm "$work/unfinished"
    if ((status)); then
        tail -n 30 "$work/log" >&2
        die "$1 failed; the whole log is $work/log"
    fi
}

# prepare_tree WORK CONFIGURE_ARGUMENT...: leaves a patched, configured tree in WORK/src, with its
# generated headers. Files whose text is unchanged keep their times, so make redoes the least it can.
prepare_tree() {
    local work=$1 patch recipe
    shift
    [[ -f $tarball ]] || die "there is no Open vSwitch source at $tarball"
    recipe="$(digest <<<"$tarball") $work $*"
    if [[ -e $work/unfinished || $(cat "$work/recipe" 2>/dev/null) != "$recipe" ]]; then
        rm -rf "$work/recipe" "$work/src" "$work/unfinished"
    fi
    : >"$work/log"

    rm -rf "$work/fresh"
    mkdir "$work/fresh"
    tar -xf "$tarball" -C "$work/fresh" --strip-components=1 --no-same-owner
    while read -r patch; do
        patch -d "$work/fresh" -p1 --quiet --force --fuzz=0 --no-backup-if-mismatch -i "$patch" >&2 ||
            die "${patch##*/} does not apply to $tarball"
    done < <(patches)
    # The tarball's generated files predate the patches. They are made again below.
    (cd "$work/fresh" && rm -f Makefile.in aclocal.m4 config.h.in configure package.m4 tests/*testsuite \
        build-aux/ltmain.sh m4/libtool.m4 m4/lt*.m4)
    if [[ -d $work/src ]]; then
        rsync --recursive --links --perms --checksum "$work/fresh/" "$work/src/"
        rm -rf "$work/fresh"
    else
        mv "$work/fresh" "$work/src"
        logged "$work" autoreconf --install --force
        logged "$work" ./configure "$@"
        echo "$recipe" >"$work/recipe"
    fi

    # Automake makes these by itself only for "all", which would also compile every test.
    # shellcheck disable=SC2016
    echo 'built-sources: $(BUILT_SOURCES)' >"$work/built-sources.mk"
    logged "$work" make -j"$jobs" -f Makefile -f ../built-sources.mk built-sources
}
