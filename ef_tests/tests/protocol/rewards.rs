//! Window rewards, compared with [`BalanceModel`] and with figures worked out from the rules.

use std::collections::BTreeMap;

use rayon::prelude::*;
use types::{
    Attestation, AttestationData, BeaconBlockBody, Checkpoint, Epoch, Mainnet, Minimal, Preset,
    Root, SignatureBytes, Slot, SlotCheckpoint, VoteData, VoteSlashing, WindowMode,
};

use crate::balance_model::BalanceModel;
use crate::chain::{ETH, Tip, Votes, config};

const VALIDATORS: usize = 40;
/// These have 2048 ETH. The last ten always vote, and keep the chain finalizing.
const WHALES: std::ops::Range<usize> = 28..VALIDATORS;

// Validator indices, named for their voting patterns.
const ONCE_PER_WINDOW: usize = 0;
const ABSENT_K_MINUS_1: usize = 1;
const ABSENT_K: usize = 2;
const ABSENT_K_ACROSS_WINDOWS: usize = 3;
const NEVER_VOTES: usize = 4;
const JOINS_AND_NEVER_VOTES: usize = 5;
const LEAVES_AND_NEVER_VOTES: usize = 6;
const SLASHED: usize = 7;
const INCLUDED_TWICE: usize = 8;
const ONCE_PER_WINDOW_AND_LATE: usize = 9;
const ALWAYS_VOTES: usize = 10;
const WHALE_ONCE_PER_WINDOW: usize = 28;
const WHALE_ABSENT_K: usize = 29;

/// One chain, on which each voting pattern above has a validator of its own.
#[derive(Debug, Clone, Copy)]
struct Scenario {
    k: u64,
    mode: WindowMode,
    slots_per_epoch: u64,
    fork_slot: u64,
}

impl Scenario {
    /// The slot at which the absences begin: the start of a fixed window, after the slots that
    /// count as covered because of the fork.
    fn gap(&self) -> u64 {
        self.fork_slot + 12u64.next_multiple_of(self.k)
    }

    /// The slot at which one validator is activated and another exits.
    fn turnover(&self) -> u64 {
        self.fork_slot + 3 * self.slots_per_epoch
    }

    fn slashing(&self) -> u64 {
        self.turnover() + 3
    }

    fn votes(&self, index: usize, slot: u64) -> bool {
        let k = self.k;
        let gap = self.gap();
        let since_fork = slot - self.fork_slot;
        match index {
            // In fixed mode any slot of a window will do, so it is another one each time.
            ONCE_PER_WINDOW if self.mode == WindowMode::Fixed => {
                since_fork % k == (since_fork / k * 5 + 3) % k
            }
            ONCE_PER_WINDOW | ONCE_PER_WINDOW_AND_LATE | WHALE_ONCE_PER_WINDOW => {
                since_fork % k == k - 1
            }
            ABSENT_K_MINUS_1 => !(gap..gap + k - 1).contains(&slot),
            ABSENT_K | WHALE_ABSENT_K => !(gap..gap + k).contains(&slot),
            ABSENT_K_ACROSS_WINDOWS => !(gap + 1..gap + k + 1).contains(&slot),
            NEVER_VOTES | JOINS_AND_NEVER_VOTES | LEAVES_AND_NEVER_VOTES => false,
            SLASHED => slot < self.slashing(),
            _ => true,
        }
    }

    fn genesis<P: Preset>(&self) -> Tip<P> {
        let turnover = Epoch(self.turnover() / self.slots_per_epoch);
        Tip::genesis(
            config::<P>(self.k, self.mode, self.fork_slot / self.slots_per_epoch),
            VALIDATORS,
            |index, validator| match index {
                JOINS_AND_NEVER_VOTES => validator.activation_epoch = turnover,
                LEAVES_AND_NEVER_VOTES => {
                    validator.exit_epoch = turnover;
                    validator.withdrawable_epoch = turnover.saturating_add(256);
                }
                _ if WHALES.contains(&index) => {
                    validator.effective_balance = 2048 * ETH;
                    // The prefix of compounding credentials.
                    validator.withdrawal_credentials.0[0] = 2;
                }
                _ => {}
            },
        )
    }

    /// Builds the chain, and compares every balance with the model after every slot.
    fn run<P: Preset>(&self) -> BalanceModel {
        let mut tip = self.genesis::<P>();
        let mut state = tip.state.clone();
        let mut model = BalanceModel::new(&tip.state, tip.state.config());
        let mut due: BTreeMap<u64, Vec<Votes>> = BTreeMap::new();
        while model.next_unsettled * self.slots_per_epoch
            <= self.turnover().max(self.gap()) + 2 * self.k
        {
            let slot = state.slot.0 + 1;
            model.on_slot_end(&state);
            state_processing::process_slots(&mut state, Slot(slot)).unwrap();
            let votes = due.remove(&slot).unwrap_or_default();
            let is_last_chance = votes
                .iter()
                .any(|votes| votes.data.target.slot.0 + self.slots_per_epoch == slot);
            let proposer_is_slashed = state
                .get_slashed_indices()
                .contains(state.proposer_at(state.slot).unwrap().as_usize());
            if proposer_is_slashed
                || (slot % 13 == 12 && slot != self.slashing() && !is_last_chance)
            {
                assert!(!is_last_chance, "the scenario needs a block at slot {slot}");
                due.entry(slot + 1).or_default().extend(votes);
            } else {
                let slashed = if slot == self.slashing() {
                    &[SLASHED][..]
                } else {
                    &[]
                };
                tip = tip
                    .build(state.clone(), &votes, |body| {
                        slashed
                            .iter()
                            .for_each(|index| add_double_vote(body, *index))
                    })
                    .unwrap();
                model.on_block(&state, &tip.block, &votes, slashed);
                state = tip.state.clone();
            }
            assert_eq!(
                state.balances.to_vec(),
                model.balances,
                "{self:?}, slot {slot}"
            );
            if slot >= self.fork_slot {
                self.cast_votes(tip.vote(slot), &mut due);
            }
        }
        model
    }

    /// Schedules a slot's votes for the blocks that will include them.
    fn cast_votes(&self, data: VoteData, due: &mut BTreeMap<u64, Vec<Votes>>) {
        let slot = data.target.slot.0;
        let (late, prompt): (Vec<_>, Vec<_>) = (0..VALIDATORS)
            .filter(|index| self.votes(*index, slot))
            .partition(|index| *index == ONCE_PER_WINDOW_AND_LATE);
        for (delay, voters) in [
            (1, prompt),
            (2, vec![INCLUDED_TWICE]),
            (self.slots_per_epoch, late),
        ] {
            if !voters.is_empty() {
                due.entry(slot + delay)
                    .or_default()
                    .push(Votes::new(data, voters));
            }
        }
    }

    /// Checks for which slots each voting pattern was penalized.
    fn check_losses(&self, model: &BalanceModel) {
        let k = self.k;
        let gap = self.gap();
        let fork = self.fork_slot;
        let turnover = self.turnover();
        let end = model.next_unsettled * self.slots_per_epoch;
        let window_start = |slot: u64| slot - (slot - fork) % k;
        let next_window = |slot: u64| fork + (slot - fork).next_multiple_of(k);
        let harmed = match self.mode {
            // The k-th absent slot is the first without a vote in its window.
            WindowMode::Sliding => [
                (ABSENT_K, gap + k - 1..gap + k),
                (WHALE_ABSENT_K, gap + k - 1..gap + k),
                (ABSENT_K_ACROSS_WINDOWS, gap + k..gap + k + 1),
                (NEVER_VOTES, fork + k - 1..end),
                (JOINS_AND_NEVER_VOTES, turnover + k - 1..end),
                (LEAVES_AND_NEVER_VOTES, fork + k - 1..turnover),
            ],
            // A window is penalized only if the validator is active and absent for all of it.
            WindowMode::Fixed => {
                let across = if k == 1 { gap + 1..gap + 2 } else { 0..0 };
                [
                    (ABSENT_K, gap..gap + k),
                    (WHALE_ABSENT_K, gap..gap + k),
                    (ABSENT_K_ACROSS_WINDOWS, across),
                    (NEVER_VOTES, fork..end),
                    (JOINS_AND_NEVER_VOTES, next_window(turnover)..end),
                    (LEAVES_AND_NEVER_VOTES, fork..window_start(turnover)),
                ]
            }
        };
        let unharmed = [
            ONCE_PER_WINDOW,
            WHALE_ONCE_PER_WINDOW,
            ONCE_PER_WINDOW_AND_LATE,
            ABSENT_K_MINUS_1,
            INCLUDED_TWICE,
            ALWAYS_VOTES,
        ];
        for (index, slots) in unharmed
            .map(|index| (index, 0..0))
            .into_iter()
            .chain(harmed)
        {
            assert_eq!(
                model.lost[index],
                Vec::from_iter(slots),
                "{self:?}, validator {index}"
            );
        }
        // A slashed validator also loses the slots that it voted in, if they were not yet paid.
        assert!(
            model.lost[SLASHED].contains(&(self.slashing() - 1)),
            "{self:?}"
        );
    }
}

fn add_double_vote<P: Preset>(body: &mut BeaconBlockBody<P>, index: usize) {
    let vote = |head| {
        let target = SlotCheckpoint {
            slot: Slot(1),
            root: Root::repeat_byte(head),
        };
        Votes::new(
            VoteData {
                target,
                ..VoteData::default()
            },
            [index],
        )
        .aggregate()
    };
    body.wonderboom
        .as_mut()
        .unwrap()
        .vote_slashings
        .push(VoteSlashing {
            vote_1: vote(1),
            vote_2: vote(2),
        })
        .unwrap();
}

fn every_window_matches_the_model<P: Preset>(mode: WindowMode) {
    [1, 8, 24, 32, 64, 256].into_par_iter().for_each(|k| {
        let scenario = Scenario {
            k,
            mode,
            slots_per_epoch: P::SLOTS_PER_EPOCH,
            fork_slot: 2 * P::SLOTS_PER_EPOCH,
        };
        scenario.check_losses(&scenario.run::<P>());
    });
}

#[test]
fn sliding_windows_match_the_model() {
    every_window_matches_the_model::<Minimal>(WindowMode::Sliding);
    every_window_matches_the_model::<Mainnet>(WindowMode::Sliding);
}

#[test]
fn fixed_windows_match_the_model() {
    every_window_matches_the_model::<Minimal>(WindowMode::Fixed);
    every_window_matches_the_model::<Mainnet>(WindowMode::Fixed);
}

#[test]
fn one_lost_slot_costs_what_the_formula_says() {
    // 64 validators of 32 ETH: isqrt(2048e9) = 1431083, so an increment's base reward is
    // 64e9 // 1431083 = 44721, and a validator's is 32 * 44721 = 1431072.
    let mut tip =
        Tip::<Minimal>::genesis(config::<Minimal>(2, WindowMode::Sliding, 0), 64, |_, _| {});
    while tip.state.slot.0 < 23 {
        // With k = 2, missing slots 10 and 11 leaves slot 11 uncovered.
        let absent = usize::from([10, 11].contains(&tip.state.slot.0));
        tip = tip.next(absent..64);
    }
    let settled = tip.state_at(24);
    let change =
        |index| settled.balances.get(index).unwrap() - tip.state.balances.get(index).unwrap();

    let covered: u64 = 63 * 8 * 32 + 7 * 32;
    let reward = |weight: u64, c: u64| 1_431_072 * weight * c * covered / (64 * 8 * 8 * 2048);
    let penalty = |weight: u64| 1_431_072 * weight / (64 * 8);
    assert_eq!(change(1), reward(14, 8) + reward(26, 8) + reward(14, 8));
    assert_eq!(
        change(0),
        reward(14, 7) + reward(26, 7) + reward(14, 7) - penalty(14) - penalty(26)
    );
}

/// The next Fulu block, with the attestations of both committees of the slot before.
fn next_under_fulu(tip: &Tip<Minimal>) -> Tip<Minimal> {
    let slot = tip.state.slot;
    let epoch = tip.state.get_current_epoch();
    let state = tip.state_at(tip.state.slot.0 + 1);
    let target = Checkpoint {
        epoch,
        root: state.get_block_root_at_slot(Slot(epoch.0 * 8)).unwrap(),
    };
    let attestation = Attestation {
        // 64 validators make two committees of four in each slot. The ninth bit marks the length.
        aggregation_bits: ssz::BitList::from_bytes([0xff, 1].as_slice().into()).unwrap(),
        committee_bits: ssz::BitVector::from_bytes([0b11].as_slice().into()).unwrap(),
        data: AttestationData {
            slot,
            index: 0,
            beacon_block_root: tip.root,
            source: tip.state.current_justified_checkpoint,
            target,
        },
        signature: SignatureBytes::ZERO,
    };
    tip.build(state, &[], |body| {
        body.attestations.push(attestation).unwrap()
    })
    .unwrap()
}

#[test]
fn full_participation_issues_what_fulu_issues() {
    // Sixteen epochs, between two points at which fixed windows of 64 slots have just been paid.
    let issuance = |mode, fork_epoch, next: &dyn Fn(&Tip<Minimal>) -> Tip<Minimal>| {
        let chain = std::iter::successors(
            Some(Tip::genesis(
                config::<Minimal>(64, mode, fork_epoch),
                64,
                |_, _| {},
            )),
            |tip| Some(next(tip)),
        );
        let supply: Vec<u64> = chain
            .map(|tip| tip.state.balances.iter().sum())
            .take(201)
            .collect();
        supply[200] - supply[72]
    };
    let fulu = issuance(WindowMode::Sliding, u64::MAX, &next_under_fulu);
    // All the weights add up to one base reward per validator and epoch.
    assert!((16 * 64 * 1_431_072u64).abs_diff(fulu) < fulu / 10_000);
    for mode in [WindowMode::Sliding, WindowMode::Fixed] {
        // Only the proposer's share is divided differently: by less than a Gwei in each block.
        assert!(
            issuance(mode, 0, &|tip| tip.next(0..64)).abs_diff(fulu) < 128,
            "{mode}"
        );
    }
}
