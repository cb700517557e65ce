# shellcheck shell=bash
# What build, check and fuzz share: build dependencies, and a patched source tree that stays current.

series_dir=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
oldest_release=3.1 newest_release=3.5
# On these, a patch that does not apply is broken. On the others, the series may just not fit.
built_releases=(3.1.0 3.5.0)
jobs=${JOBS:-$(nproc)}
build_packages=(autoconf automake gcc libc6-dev libcap-ng-dev libssl-dev libtool libunbound-dev make
    openssl patch pkg-config python3 rsync)
[[ -n ${OVS_TARBALL:-} ]] || build_packages+=(openvswitch-source)
# The tree remembers its Python, and a virtual environment's may not last as long.
[[ ! -x /usr/bin/python3 ]] || export PYTHON3=${PYTHON3:-/usr/bin/python3}

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 1; }
usage() { sed -n '2,/^[^#]/s/^# \?//p' "$0"; }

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

# Prints where the source is. Debian 12's openvswitch-source holds a tarball, and Debian 13's a tree.
source_path() {
    local packaged=/usr/src/openvswitch
    [[ -f $packaged/configure.ac ]] || packaged+=/openvswitch.tar.gz
    echo "${OVS_TARBALL:-$packaged}"
}

# unpack_source FOLDER
unpack_source() {
    local source
    source=$(source_path)
    [[ -e $source ]] || die "there is no Open vSwitch source at $source"
    rm -rf "$1"
    mkdir "$1"
    if [[ -d $source ]]; then
        cp -R --preserve=timestamps "$source/." "$1"
    else
        tar -xf "$source" -C "$1" --strip-components=1 --no-same-owner
    fi
}

# unfit WORK REASON: exits with 3, and leaves the reason where the tests look for it.
unfit() {
    echo "$2" >"$1/unfit"
    say "$2"
    exit 3
}

# patches TREE: prints the path of each patch for that tree, in order. One that the series marks "# only with NAME"
# is left out unless ofproto/ has that name. Backports move code between releases, so their numbers would not do.
patches() {
    local name comment
    while read -r name comment || [[ -n $name ]]; do
        [[ -n $name && $name != '#'* ]] || continue
        [[ $comment != '# only with '* ]] || grep -rqwF -- "${comment##* }" "$1/ofproto" || continue
        echo "$series_dir/$name"
    done < <(tr -d '\r' <"$series_dir/series")
}

# apply_series WORK: patches the tree in WORK/fresh.
apply_series() {
    local tree=$1/fresh release patch wanted
    rm -f "$1/unfit"
    release=$(grep -soP '^AC_INIT\([^,]*, *\[?\K\d+\.\d+\.\d+' "$tree/configure.ac") ||
        die "$(source_path) is not the source of Open vSwitch"
    printf '%s\n' "$oldest_release" "${release%.*}" "$newest_release" | sort --check=quiet --version-sort ||
        unfit "$1" "the patches are for Open vSwitch $oldest_release to $newest_release, and this is $release"
    mapfile -t wanted < <(patches "$tree")
    for patch in "${wanted[@]}"; do
        patch -d "$tree" -p1 --quiet --force --fuzz=0 --no-backup-if-mismatch -i "$patch" >&2 && continue
        [[ " ${built_releases[*]} " != *" $release "* ]] || die "${patch##*/} does not apply to $(source_path)"
        unfit "$1" "${patch##*/} does not fit Open vSwitch $release"
    done
}

# digest PATH...: prints one digest of these files, and of all the files in these folders.
digest() { find -H "$@" -type f -print0 | LC_ALL=C sort -z | xargs -0 cat | sha256sum | cut -d' ' -f1; }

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
    local work=$1 recipe
    shift
    unpack_source "$work/fresh"
    apply_series "$work"
    say "building in $work/src; the first time takes a few minutes"
    recipe="$(digest "$(source_path)") $work $*"
    if [[ -e $work/unfinished || $(cat "$work/recipe" 2>/dev/null) != "$recipe" ]]; then
        rm -rf "$work/recipe" "$work/src" "$work/unfinished"
    fi
    : >"$work/log"

    # The source's generated files predate the patches. They are made again below.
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
