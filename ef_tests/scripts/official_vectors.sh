#!/usr/bin/env bash
# Puts the official consensus vectors in DEST/tests.
#
#   official_vectors.sh DEST VENV [ARCHIVE]
#
# ARCHIVE, if it exists, is a tarball in the official layout. Otherwise the vectors are generated
# by the tests of the eth-consensus-specs package, which must be installed in VENV.
set -euo pipefail

dest=$(realpath -m "$1")
venv=$(realpath -m "$2")
archive=${3:-}
pyspec=$(realpath "$(dirname "$0")/../pyspec")

# Only a complete set is moved to DEST, so an interrupted run starts again.
work=$dest.partial
rm -rf "$work" "$dest"
mkdir -p "$work"

generate() {
    local preset=$1 fork=$2 paths=() folder
    shift 2
    for folder; do
        # shellcheck disable=SC2206  # the folder is a pattern
        paths+=("$package"/test/$folder)
    done
    echo "generating $preset/$fork vectors: $*"
    PYTHONPATH=$work/alias:$pyspec "$venv/bin/python" -m pytest -q -n auto --dist worksteal \
        -p no:sugar -p no:cacheprovider -p wonderboom_spec.speedups \
        --fork="$fork" --preset="$preset" --reftests --reftests-output="$work/tests" \
        "$package/test/conftest.py" "${paths[@]}"
}

if [[ -f $archive ]]; then
    echo "unpacking $archive"
    tar -xf "$archive" -C "$work"
else
    package=$("$venv/bin/python" -c 'import eth_consensus_specs as p; print(p.__path__[0])')
    # Three of the package's imports name its place in the upstream repository.
    mkdir -p "$work/alias/tests/core/pyspec"
    ln -s "$package" "$work/alias/tests/core/pyspec/eth_consensus_specs"
    cd "$work"
    generate general altair altair/bls
    generate minimal phase0 phase0/shuffling
    generate mainnet phase0 phase0/shuffling
    generate minimal fulu phase0/{ssz_static,finality} {phase0,electra}/fork_choice {phase0,altair}/rewards \
        {phase0,altair,bellatrix,capella,deneb,electra}/block_processing \
        {phase0,altair,capella,deneb,electra,fulu}/epoch_processing \
        {phase0,altair,bellatrix,capella,deneb,electra,fulu}/sanity
    # The whole mainnet preset takes hours in Python. These cover the constants that differ.
    generate mainnet fulu phase0/ssz_static phase0/block_processing/test_process_attestation.py \
        phase0/epoch_processing/test_process_slashings.py fulu/sanity/test_blocks.py
    rm -rf "$work/alias"
fi
mv "$work" "$dest"
