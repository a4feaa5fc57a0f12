//! Mutated inputs for the specification's parsers and for the block transition.
#![cfg(test)]

use std::path::Path;
use std::sync::Arc;
use std::{env, fs};

use bitmap::{BitSet, roaring};
use mutator::fuzz;
use ssz::Decode;
use state_processing::block::process_block;
use state_processing::{Signatures, State, process_slots};
use types::*;

#[test]
fn fuzz_roaring() {
    const LEN: usize = 140_000;
    let everyone = BitSet::full(LEN);
    let sets = [
        vec![1, 5, 70_000],
        Vec::from_iter((10..500).chain(66_000..139_000)),
        Vec::from_iter((0..9000).step_by(2)),
    ];
    fuzz(50_000, &sets.map(|members| roaring::encode(&BitSet::from_members(LEN, members))), |bytes| {
        let Ok(set) = roaring::decode(bytes, LEN) else { return false };
        assert!(set.difference(&everyone).is_empty());
        true
    });
}

#[test]
fn fuzz_config() {
    let yaml = Config::devnet(PresetName::Minimal).to_yaml();
    let short = "PRESET_BASE: 'mainnet'\nSECONDS_PER_SLOT: 12\nWONDERBOOM_FORK_EPOCH: 4\nBLOB_SCHEDULE:\n  - EPOCH: 1\n    MAX_BLOBS_PER_BLOCK: 9\n";
    fuzz(5000, &[yaml.into(), short.into()], |bytes| {
        let Ok(config) = Config::from_yaml(&String::from_utf8_lossy(bytes)) else { return false };
        config.compute_fork_digest(Root::ZERO, config.wonderboom_fork_epoch);
        assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
        true
    });
}

/// Signatures are skipped, or nearly no mutation would get past them.
#[test]
fn fuzz_block_transition() {
    let vectors = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("..")
        .join(env::var("WONDERBOOM_VECTORS").unwrap_or(".cache/wonderboom".into()));
    for name in [
        "every_kind_of_slashing",
        "sixteen_aggregates",
        "regions_four_changes_in_order",
        "votes_and_sync_aggregate",
    ] {
        let read = |file| {
            fs::read(vectors.join("minimal/wonderboom/sanity/blocks/pyspec_tests").join(name).join(file))
                .expect("run `make vectors`")
        };
        let [pre, seed] = ["pre.ssz_snappy", "blocks_0.ssz_snappy"]
            .map(|file| snap::raw::Decoder::new().decompress_vec(&read(file)).unwrap());
        let config = Arc::new(Config::from_yaml(&String::from_utf8(read("config.yaml")).unwrap()).unwrap());
        let mut state = State::<Minimal>::new(BeaconState::from_ssz_bytes(&pre).unwrap(), config).unwrap();
        process_slots(&mut state, SignedBeaconBlock::<Minimal>::from_ssz_bytes(&seed).unwrap().message.slot)
            .unwrap();
        fuzz(3000, &[seed], |bytes| {
            let (Ok(block), mut state) = (SignedBeaconBlock::<Minimal>::from_ssz_bytes(bytes), state.clone())
            else {
                return false;
            };
            let is_valid = process_block(&mut state, &block.message, &mut Signatures::skip()).is_ok();
            if is_valid {
                let next_epoch = state.slot.saturating_add(8);
                process_slots(&mut state, next_epoch)
                    .expect("a valid block has left a state that cannot go on");
            }
            is_valid
        });
    }
}
