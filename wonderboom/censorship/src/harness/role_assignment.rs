//! Which validators are faulty and which are victims, in the subtree that the harness runs.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use tree::{CommitteeId, Shape, TreeBasis};
use types::{BitSet, Config, Minimal, Preset, PresetName, Region, Root};

use crate::adversary::attack::Setting;
use crate::{AdversaryConfig, Scenario, Victims};

/// The indices that one Roaring container covers. In a subtree of a multiple of this size, bitmaps
/// and their budget scale down in proportion.
const CONTAINER: u32 = 1 << 16;
/// Bounds memory: each open slot keeps about a hundred bytes for each validator.
const MAX_SUBTREE: usize = 9 << 17;
/// Before the attacker arrives, the victims' region holds one honest validator in this many.
const REGIONS: usize = 16;
/// The region that the faulty validators join under `crowd-region`.
const CROWDED: Region = Region(1 << 24);

/// Divides the subtree's validators into victims, other honest validators and faulty ones.
pub(crate) struct RoleAssignment {
    scenario: Scenario,
    /// Validator indices: the victims, then the other honest members of their region, then the
    /// rest. The faulty validators are the last.
    order: Vec<usize>,
    victims: usize,
    /// The honest validators in the victims' region, victims included.
    neighbours: usize,
    faulty: usize,
}

/// The validators under one top-level committee, or one Roaring container's if that is more. One
/// more leaf group gives the subtree a second top-level committee, and so the whole tree's depth.
fn subtree_size(validators: u32, fanout: u64) -> Option<usize> {
    let shape = Shape::new(validators, fanout)?;
    let groups = shape
        .groups_under(CommitteeId {
            level: shape.top_level(),
            index: 0,
        })
        .end;
    Some(
        (validators as usize)
            .min((groups.max(CONTAINER / fanout as u32) as usize + 1) * fanout as usize),
    )
}

impl RoleAssignment {
    pub(crate) fn new(scenario: &Scenario, rng: &mut StdRng) -> Result<Self> {
        let attack = scenario.attack;
        let all =
            subtree_size(scenario.validators, scenario.fanout).context("there is no such tree")?;
        ensure!(
            all <= MAX_SUBTREE,
            "the part of this tree that decides a vote has {all} validators, and at most {MAX_SUBTREE} can be run; try a smaller fanout"
        );
        let faulty = attack.faulty_count(all as u64, scenario.faulty) as usize;
        let honest = all - faulty;
        ensure!(
            honest > 0,
            "with this share faulty, no honest validator is left to be the victim"
        );
        let neighbours = if attack.crowds_a_region() {
            honest.div_ceil(REGIONS)
        } else {
            0
        };
        let victims = match (scenario.victims, attack.reach()) {
            (Victims::One, _) => 1,
            _ if neighbours > 0 => neighbours,
            (_, None) => honest,
            (_, Some(reach)) => {
                ((reach * scenario.faulty / (1.0 - scenario.faulty) * honest as f64) as usize)
                    .clamp(1, honest)
            }
        };
        let mut order: Vec<_> = (0..all).collect();
        order.shuffle(rng);
        Ok(Self {
            scenario: *scenario,
            order,
            victims,
            neighbours,
            faulty,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn honest(&self) -> usize {
        self.len() - self.faulty
    }

    pub(crate) fn victims(&self) -> &[usize] {
        self.order.get(..self.victims).unwrap_or_default()
    }

    /// Whether the same validators are faulty in every epoch.
    pub(crate) fn is_fixed(&self) -> bool {
        matches!(
            self.scenario.attack.setting,
            Setting::Fixed | Setting::Consolidated
        )
    }

    /// Chooses the faulty validators, and only then the seed of the epoch's trees.
    pub(crate) fn next_epoch(
        &mut self,
        rng: &mut StdRng,
    ) -> Result<(Arc<AdversaryConfig>, Arc<TreeBasis>)> {
        let all = self.len();
        let Scenario {
            attack,
            window,
            fanout,
            ..
        } = self.scenario;
        if !self.is_fixed() {
            self.order
                .get_mut(self.victims.max(self.neighbours)..)
                .unwrap_or_default()
                .shuffle(rng);
        }
        let faulty = BitSet::from_members(all, self.order.iter().rev().take(self.faulty).copied());

        let eth = |index| {
            if faulty.contains(index) {
                32
            } else {
                attack.honest_eth()
            }
        };
        let members: Vec<_> = (0..all).map(|index| (index.into(), eth(index))).collect();
        let mut config = Config::devnet(PresetName::Mainnet);
        config.wonderboom_fanout = fanout;
        // Roles are assigned at random already, so the minimal preset's few shuffle rounds are
        // enough, and they are faster.
        let mut basis = TreeBasis::new(
            Root::new(rng.random()),
            Minimal::SHUFFLE_ROUND_COUNT as u8,
            &members,
            &config,
        )?;
        if attack.crowds_a_region() {
            let crowd = BitSet::from_members(
                all,
                faulty
                    .iter()
                    .chain(self.order.iter().take(self.neighbours).copied()),
            );
            let region = |index| {
                if crowd.contains(index) {
                    CROWDED
                } else {
                    Region::NONE
                }
            };
            basis = basis.with_regions((0..all).map(region).collect());
        }
        let victims = BitSet::from_members(all, self.victims().iter().copied());
        let adversary_config = AdversaryConfig {
            attack,
            faulty,
            victims,
            window,
        };
        Ok((Arc::new(adversary_config), Arc::new(basis)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_subtree_is_as_deep_as_the_whole_tree() {
        assert_eq!(subtree_size(1 << 20, 256), Some(65_536 + 256));
        for (validators, fanout) in [
            (1, 32),
            (16_384, 128),
            (1_000_000, 256),
            (1 << 20, 32),
            (1 << 20, 4096),
            (1 << 22, 256),
            (3_000_000, 48),
        ] {
            let depth = |count| Shape::new(count, fanout).unwrap().depth();
            assert_eq!(
                depth(subtree_size(validators, fanout).unwrap() as u32),
                depth(validators),
                "{validators} by {fanout}"
            );
        }
    }
}
