#!/usr/bin/env bash
# Puts the official consensus vectors in DEST/tests.
#
#   official_vectors.sh [--all | --cases FILE] DEST VENV [ARCHIVE]
#
# By default it makes only the sample in official_sample.txt. --cases names another such list, and
# --all makes the whole set.
#
# ARCHIVE, if it exists, is a tarball in the official layout. Otherwise the vectors are generated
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

generate() {
    package=$("$python" -c 'import eth_consensus_specs as p; print(p.__path__[0])')
    # Three of the package's imports name its place in the upstream repository.
    mkdir -p "$work/alias/tests/core/pyspec"
    ln -s "$package" "$work/alias/tests/core/pyspec/eth_consensus_specs"
    cd "$work"
    if [[ $cases ]]; then
        # One process, since each takes many seconds to start.
        run_generator --cases="$cases" -- altair/bls phase0/shuffling "${fulu_folders[@]}"
    else
        generate_whole general altair altair/bls
        generate_whole minimal phase0 phase0/shuffling
        generate_whole mainnet phase0 phase0/shuffling
        generate_whole minimal fulu "${fulu_folders[@]}"
        # The whole mainnet preset takes hours in Python. These cover the constants that differ.
        generate_whole mainnet fulu phase0/ssz_static fulu/sanity/test_blocks.py \
            phase0/block_processing/test_process_attestation.py \
            phase0/epoch_processing/test_process_slashings.py
    fi
    rm -rf "$work/alias"
}

# The paths of the listed cases, as patterns.
listed_cases() {
    sed -e '/^#/d' -e '/^$/d' -e 's,^,tests/,' "$cases"
}

if [[ ! -f $archive ]]; then
    generate
elif [[ $cases ]]; then
    listed_cases | tar -xf "$archive" -C "$work" --wildcards --files-from -
else
    echo "unpacking $archive"
    tar -xf "$archive" -C "$work"
fi

if [[ $cases ]]; then
    # A test that skips itself makes no case, and the generator does not count that as a failure.
    listed_cases | while read -r pattern; do
        compgen -G "$work/$pattern" > /dev/null || { echo "$pattern is missing" >&2; exit 1; }
    done
    count=$(find "$work/tests" -mindepth 6 -maxdepth 6 | wc -l)
    # The Rust test prints this file too.
    echo "NOTE: these $count official vectors are only a SAMPLE." \
        "\`make test VECTORS=all\` runs them all." | tee "$work/SAMPLE" >&2
fi
mv "$work" "$dest"
