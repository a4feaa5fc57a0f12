#!/usr/bin/env bash
# Puts the official consensus vectors in DEST/tests.
#
#   official_vectors.sh [--all | --cases FILE] DEST VENV [ARCHIVE]
#
# By default it makes only the sample in official_sample.txt. --cases names another such list, and
# --all makes the whole set.
#
# ARCHIVE, if it exists, is a tarball in the official layout. What it lacks is generated
# by the tests of the eth-consensus-specs package, which must be installed in VENV.
set -euo pipefail

scripts=$(realpath "$(dirname "$0")")
cases=$scripts/official_sample.txt
case ${1:-} in
    --all) cases= && shift ;;
    --cases) cases=$(realpath "$2") && shift 2 ;;
esac
if (($# < 2 || $# > 3)) || [[ $1 == -* ]]; then
    echo "usage: $0 [--all | --cases FILE] DEST VENV [ARCHIVE]" >&2
    exit 2
fi
dest=$(realpath -m "$1")
python=$(realpath -m "$2")/bin/python
archive=${3:-}

# Only a complete set is moved to DEST, so an interrupted run starts again.
work=$dest.partial
rm -rf "$work" "$dest"
mkdir -p "$work"

# The folders of the package that hold the tests for Fulu.
fulu_folders=(
    phase0/{ssz_static,finality} {phase0,electra}/fork_choice {phase0,altair}/rewards
    {phase0,altair,bellatrix,capella,deneb,electra}/block_processing
    {phase0,altair,capella,deneb,electra,fulu}/epoch_processing
    {phase0,altair,bellatrix,capella,deneb,electra,fulu}/sanity
)
networking_folders=({phase0,altair,bellatrix,capella,deneb,electra,fulu}/networking)

# run_generator OPTIONS... -- FOLDERS...
run_generator() {
    local options=()
    while [[ $1 != -- ]]; do
        options+=("$1")
        shift
    done
    shift
    PYTHONPATH=$work/alias:$scripts/../pyspec "$python" -m pytest -q --assert=plain \
        -p no:sugar -p no:cacheprovider -p wonderboom_spec.official \
        --reftests --reftests-output="$work/tests" "${options[@]}" \
        "$package/test/conftest.py" "${@/#/$package/test/}"
}

# generate_whole PRESET FORK FOLDERS...
generate_whole() {
    echo "generating $1/$2 vectors: ${*:3}"
    run_generator -n auto --dist worksteal --preset="$1" --fork="$2" -- "${@:3}"
}

# generate COMMAND...: runs one of the functions that call the generator.
generate() {
    package=$("$python" -c 'import eth_consensus_specs as p; print(p.__path__[0])')
    # Three of the package's imports name its place in the upstream repository.
    mkdir -p "$work/alias/tests/core/pyspec"
    ln -s "$package" "$work/alias/tests/core/pyspec/eth_consensus_specs"
    cd "$work"
    "$@"
    rm -rf "$work/alias"
}

# listed_set FILE
listed_set() {
    # One process, since each takes many seconds to start.
    run_generator --cases="$1" -- altair/bls phase0/shuffling "${fulu_folders[@]}" \
        "${networking_folders[@]}"
}

networking_set() {
    generate_whole minimal fulu "${networking_folders[@]}"
}

whole_set() {
    generate_whole general altair altair/bls
    generate_whole minimal phase0 phase0/shuffling
    generate_whole mainnet phase0 phase0/shuffling
    generate_whole minimal fulu "${fulu_folders[@]}"
    networking_set
    # The whole mainnet preset takes hours in Python. These cover the constants that differ.
    generate_whole mainnet fulu phase0/ssz_static fulu/sanity/test_blocks.py \
        phase0/block_processing/test_process_attestation.py \
        phase0/epoch_processing/test_process_slashings.py
}

listed_cases() {
    sed -e '/^#/d' -e '/^$/d' "$cases"
}

missing_cases() {
    listed_cases | while read -r pattern; do
        compgen -G "$work/tests/$pattern" > /dev/null || echo "$pattern"
    done
}

# Unpacks those of the listed cases that the archive has. Any other complaint of tar's is an error.
unpack_listed() {
    local complaints
    complaints=$(listed_cases | sed 's,^,tests/,' |
        LC_ALL=C tar -xf "$archive" -C "$work" --wildcards --files-from - 2>&1) && return
    if grep -v -e ': Not found in archive$' -e 'due to previous errors$' <<< "$complaints" >&2; then
        exit 1
    fi
}

if [[ $cases ]]; then
    [[ ! -f $archive ]] || unpack_listed
    missing_cases > "$work/missing.txt"
    [[ ! -s $work/missing.txt ]] || generate listed_set "$work/missing.txt"
    rm "$work/missing.txt"
    # A test that skips itself makes no case, and the generator does not count that as a failure.
    if missing_cases | sed 's/$/ is missing/' | grep . >&2; then
        exit 1
    fi
    count=$(find "$work/tests" -mindepth 6 -maxdepth 6 | wc -l)
    # The Rust test prints this file too.
    echo "NOTE: these $count official vectors are only a SAMPLE." \
        "\`make test VECTORS=all\` runs them all." | tee "$work/SAMPLE" >&2
elif [[ -f $archive ]]; then
    echo "unpacking $archive"
    tar -xf "$archive" -C "$work"
    [[ -d $work/tests/minimal/fulu/networking ]] || generate networking_set
else
    generate whole_set
fi
mv "$work" "$dest"
