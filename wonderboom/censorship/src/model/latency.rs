//! The latency that regions save, on real trees with validators spread over twelve cities.

use std::sync::Arc;

use anyhow::Result;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use tree::{Tree, TreeBasis, get_tree};
use types::{Config, Mainnet, Preset, PresetName, Region, Root, Slot, ValidatorIndex};

/// A continent's number, a latitude and longitude, and a share of the validators in percent. The
/// shares are assumed, not surveyed.
const CITIES: [(u8, f64, f64, u8); 12] = [
    (1, 50.1, 8.7, 22),   // Frankfurt
    (1, 51.5, -0.1, 10),  // London
    (1, 60.2, 24.9, 8),   // Helsinki
    (1, 48.9, 2.4, 6),    // Paris
    (2, 39.0, -77.5, 20), // Ashburn
    (2, 45.6, -121.2, 8), // The Dalles
    (2, 43.7, -79.4, 4),  // Toronto
    (3, 35.7, 139.7, 6),  // Tokyo
    (3, 1.4, 103.8, 7),   // Singapore
    (3, 37.6, 127.0, 4),  // Seoul
    (4, -33.9, 151.2, 3), // Sydney
    (5, -23.6, -46.6, 2), // Sao Paulo
];
/// The speed of light in fibre, on routes 1.5 times as long as the great circle.
const KM_PER_MS: f64 = 200.0 / 1.5;
/// The latency within a city.
const LOCAL_MS: f64 = 2.0;

/// Means of one-way latencies, with no time for computing.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Latencies {
    /// From a validator to a seat of its leaf committee.
    pub vote_ms: f64,
    /// Until a leaf seat has received the votes of its whole group.
    pub leaf_complete_ms: f64,
    /// Until a top-level seat has received the reports of all its children.
    pub top_complete_ms: f64,
}

/// The latencies with random placement, and then those with every validator registered in its
/// city's region.
pub fn model_latencies(validators: u32, fanout: u64, seed: u64) -> Result<[Latencies; 2]> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut config = Config::devnet(PresetName::Mainnet);
    config.wonderboom_fanout = fanout;
    let homes: Vec<_> = WeightedIndex::new(CITIES.map(|city| city.3))?
        .sample_iter(&mut rng)
        .take(validators as usize)
        .collect();
    let region = |home: &usize| {
        Region(u32::from_be_bytes([
            CITIES.get(*home).map_or(0, |city| city.0),
            *home as u8 + 1,
            0,
            0,
        ]))
    };
    let members: Vec<_> = (0..homes.len()).map(|index| (index.into(), 32)).collect();
    let seed = Root::new(rng.random());
    let latencies = |regions| -> Result<_> {
        let basis = TreeBasis::new(seed, Mainnet::SHUFFLE_ROUND_COUNT as u8, &members, &config)?
            .with_regions(regions);
        Ok(tree_latencies(&get_tree(Arc::new(basis), Slot(1)), &homes))
    };
    Ok([
        latencies(Vec::new())?,
        latencies(homes.iter().map(region).collect())?,
    ])
}

/// Follows the messages from the leaves to the top. `homes` has each validator's index in `CITIES`.
fn tree_latencies(tree: &Tree, homes: &[usize]) -> Latencies {
    let table = CITIES.map(|from| {
        CITIES.map(|to| LOCAL_MS + distance_km((from.1, from.2), (to.1, to.2)) / KM_PER_MS)
    });
    let home = |validator: ValidatorIndex| homes.get(validator.as_usize()).copied().unwrap_or(0);
    let latency = |from: usize, to: usize| {
        table
            .get(from)
            .and_then(|row| row.get(to))
            .copied()
            .unwrap_or(0.0)
    };
    let shape = tree.shape();
    let voters: Vec<_> = tree
        .shuffling()
        .map(|validator| (home(validator), 0.0))
        .collect();

    // For each committee of a level, each seat's city and the time at which it sends.
    let mut below = Vec::<Vec<(usize, f64)>>::new();
    let mut completions = Vec::new();
    let mut votes = Vec::new();
    for level in 0..=shape.top_level() {
        let mut seats_of = |committee| {
            let senders: Vec<_> = match level {
                0 => voters
                    .get(shape.get_span(committee))
                    .unwrap_or_default()
                    .into(),
                _ => shape
                    .get_children(committee)
                    .filter_map(|child| below.get(child.index as usize))
                    .flatten()
                    .copied()
                    .collect(),
            };
            let seat = |holder: &ValidatorIndex| {
                let arrivals = senders
                    .iter()
                    .map(|(city, sent)| sent + latency(*city, home(*holder)));
                if level == 0 {
                    votes.push(mean(arrivals.clone()));
                }
                (home(*holder), arrivals.fold(0.0, f64::max))
            };
            tree.candidates(committee).iter().map(seat).collect()
        };
        below = shape.get_committees(level).map(&mut seats_of).collect();
        completions.push(mean(below.iter().flatten().map(|(_, sent)| *sent)));
    }
    Latencies {
        vote_ms: mean(votes.into_iter()),
        leaf_complete_ms: completions.first().copied().unwrap_or(0.0),
        top_complete_ms: completions.last().copied().unwrap_or(0.0),
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let mut sum = 0.0;
    let mut count = 0.0;
    for value in values {
        sum += value;
        count += 1.0;
    }
    sum / count
}

fn distance_km(from: (f64, f64), to: (f64, f64)) -> f64 {
    const EARTH_RADIUS_KM: f64 = 6371.0;
    let north = from.0.to_radians();
    let other_north = to.0.to_radians();
    let apart = (from.1 - to.1).to_radians();
    EARTH_RADIUS_KM
        * (north.sin() * other_north.sin() + north.cos() * other_north.cos() * apart.cos())
            .min(1.0)
            .acos()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_reach_their_committee_within_the_city() {
        assert!(
            (distance_km((0.0, 0.0), (0.0, 90.0)) - 10_007.5).abs() < 0.1,
            "a quarter of the equator"
        );
        let [random, regional] = model_latencies(16_384, 32, 0).unwrap();
        // At most 31 validators of each city are left over, which is 2%.
        assert!(
            random.vote_ms > 40.0 && regional.vote_ms < LOCAL_MS + 0.02 * random.vote_ms,
            "{random:?} {regional:?}"
        );
        assert!(
            regional.leaf_complete_ms < random.leaf_complete_ms / 10.0
                && regional.top_complete_ms <= random.top_complete_ms
        );
    }
}
