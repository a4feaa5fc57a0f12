//! The harness's measurements, against probabilities that are worked out here from the rules.
//!
//! A measured share is allowed four standard errors, so a test fails by chance for fewer than one
//! seed in 10,000.
#![cfg(test)]

use std::ops::Range;

use tree::lab::Rule;
use wonderboom_censorship::{Attack, Measurement, Scenario, Victims, measure};

#[derive(Clone, Copy)]
struct Size {
    validators: u32,
    fanout: u64,
}

/// The smallest tree of depth 4 whose leaf groups have enough faulty votes for every attack: 32, 8
/// and 2 committees.
const SMALL: Size = Size {
    validators: 2048,
    fanout: 64,
};
/// The paper's example, also of depth 4.
const PAPER: Size = Size {
    validators: 1 << 20,
    fanout: 256,
};

/// The probability that a proposer or a seat is honest.
const HONEST: f64 = 2.0 / 3.0;

fn scenario(attack: &str, rule: Rule, size: Size, slots: u64) -> Scenario {
    Scenario {
        attack: attack.parse().unwrap(),
        rule,
        victims: Victims::One,
        validators: size.validators,
        fanout: size.fanout,
        window: 16,
        faulty: 1.0 / 3.0,
        slots,
        seed: 1,
        real_signatures: false,
    }
}

fn run(attack: &str, rule: Rule, size: Size, slots: u64) -> Measurement {
    measure(&scenario(attack, rule, size, slots)).unwrap()
}

fn run_against_many(attack: &str, size: Size, slots: u64) -> Measurement {
    measure(&Scenario {
        victims: Victims::Many,
        ..scenario(attack, Rule::Full, size, slots)
    })
    .unwrap()
}

/// Four standard errors of the mean of `slots` trials. A slot's share of many victims varies less
/// than one victim's outcome, so this bounds its error too.
fn margin(probability: f64, slots: u64) -> f64 {
    4.0 * (probability * (1.0 - probability) / slots as f64).sqrt()
}

#[track_caller]
fn assert_inclusion(attack: &str, rule: Rule, slots: u64, expected: f64) {
    let measured = run(attack, rule, SMALL, slots).inclusion_probability;
    assert!(
        (measured - expected).abs() < margin(expected, slots),
        "{attack}: {measured} against {expected}"
    );
}

#[test]
fn forwarding_only_the_largest_is_broken() {
    let measured = run("paper", Rule::LargestOnly, SMALL, 320);
    assert_eq!(measured.windows, 20);
    assert_eq!(measured.windows_lost, 20);
}

/// Under the paper's rule at depth 4, the proposer and the seats drawn on the two upper levels must
/// be honest. So must the leaf seat, which is drawn among the 15 that are not the largest.
fn inclusion_under_the_papers_rule(honest_seats_in_the_draw: f64) -> f64 {
    HONEST.powi(3) * honest_seats_in_the_draw / 15.0
}

#[test]
fn lemma_2_holds_against_the_papers_attacker() {
    let lemma_2 = inclusion_under_the_papers_rule(16.0 * HONEST);
    assert_inclusion("paper", Rule::Paper, 2000, lemma_2);
}

#[test]
#[ignore = "slow: it takes 30,000 slots to tell 0.21 from 0.19"]
fn slow_lemma_2_does_not_hold_against_a_better_attacker() {
    const SLOTS: u64 = 30_000;
    let lemma_2 = inclusion_under_the_papers_rule(16.0 * HONEST);
    // This attacker lets an honest aggregate be the largest, which takes it out of the draw.
    let errata = inclusion_under_the_papers_rule(16.0 * HONEST - 1.0);
    // The margins do not overlap, so neither attack could pass for the other.
    assert!(errata + margin(errata, SLOTS) < lemma_2 - margin(lemma_2, SLOTS));
    assert_inclusion("paper", Rule::Paper, SLOTS, lemma_2);
    assert_inclusion("errata", Rule::Paper, SLOTS, errata);
}

/// The inclusion under the full rule against `rival-heads`, if a slot gets a random lane in each of
/// `turns` later blocks.
///
/// A turn includes the victim if the block's proposer is honest, the seats drawn on all three
/// levels are honest, and the lane is for the victim's head. A slot has one head if its proposer is
/// honest, three if that proposer and the one before are faulty, and otherwise two.
fn inclusion_against_rival_heads(turns: i32) -> f64 {
    let with_heads = |heads: f64| 1.0 - (1.0 - HONEST.powi(4) / heads).powi(turns);
    let faulty = 1.0 - HONEST;
    HONEST * with_heads(1.0) + faulty * HONEST * with_heads(2.0) + faulty * faulty * with_heads(3.0)
}

/// What a run against `rival-heads` may measure, if a block has room for `lanes`. One lane is the
/// quorum's largest aggregate, and the rest are turns. A turn can go to a junk vote or be too large
/// for the space that is left, so the floor allows for one turn less.
fn rival_heads_band(lanes: i32, slots: u64) -> Range<f64> {
    let floor = inclusion_against_rival_heads(lanes - 2);
    let ceiling = inclusion_against_rival_heads(lanes - 1);
    floor - margin(floor, slots)..ceiling + margin(ceiling, slots)
}

/// Checks `rival-heads` against its band, and that the plain `paper` attack would miss that band.
fn check_the_strongest_attack(size: Size, lanes: i32, slots: u64) -> Measurement {
    let band = rival_heads_band(lanes, slots);
    let strongest = run_against_many("rival-heads", size, slots);
    assert!(
        band.contains(&strongest.inclusion_probability),
        "{band:?}: {strongest:?}"
    );
    let weaker = run_against_many("paper", size, slots);
    assert!(
        weaker.inclusion_probability > band.end,
        "{band:?}: {weaker:?}"
    );
    strongest
}

#[test]
fn the_full_rule_withstands_the_strongest_attack() {
    // Bitmaps are small here, so a block is full at its limit of 16 aggregates.
    check_the_strongest_attack(SMALL, 16, 512);
}

#[test]
#[ignore = "slow: two runs of 384 slots with 65,792 validators"]
fn slow_the_full_rule_withstands_the_strongest_attack_at_full_scale() {
    // The bitmap budget has room for eight incompressible lanes. The band is 0.53 to 0.78.
    let measured = check_the_strongest_attack(PAPER, 8, 384);
    let against_the_model =
        measured.sliding_window_loss[3] / measured.modelled.windows.window_loss(4);
    assert!((0.5..2.0).contains(&against_the_model), "{measured:?}");
}

#[test]
fn a_censoring_proposer_only_delays_votes_unless_it_is_every_proposer() {
    let inclusion = |attack| run(attack, Rule::Full, SMALL, 64).inclusion_probability;
    assert_eq!(inclusion("censoring-proposer"), 1.0);
    assert_eq!(inclusion("adaptive"), 0.0);
    // The paper's rule gives a vote only the next block.
    assert_inclusion("censoring-proposer", Rule::Paper, 1000, HONEST);
}

#[test]
fn forged_reports_cost_no_vote_and_no_justification() {
    let measured = run_against_many("forged-reports", SMALL, 32);
    assert_eq!(measured.inclusion_probability, 1.0);
    assert_eq!(measured.justified_share, Some(1.0));
}

#[test]
fn free_riders_lose_nothing_and_more_than_a_third_of_them_slow_finality_to_once_a_window() {
    let ride = |attack| {
        measure(&Scenario {
            faulty: 0.4,
            ..scenario(attack, Rule::Full, SMALL, 160)
        })
        .unwrap()
    };
    let alone = ride("free-riders");
    let together = ride("free-riders-together");
    assert_eq!(alone.faulty_window_loss, Some(0.0));
    assert_eq!(together.faulty_window_loss, Some(0.0));
    // Alone they bring 60% + 40% / 16 to each slot, which is never a quorum.
    assert_eq!(alone.justified_share, Some(0.0));
    assert_eq!(together.justified_share, Some(1.0 / 16.0));
}

#[test]
fn crowding_a_region_costs_its_validators_inclusion() {
    const SLOTS: u64 = 128;
    let crowded = run("crowd-region", Rule::Full, SMALL, SLOTS).inclusion_probability;
    // The attack is `rival-heads` in all else.
    let band = rival_heads_band(16, SLOTS);
    assert!(crowded < band.start, "{crowded} against {band:?}");
}

/// Runs an attack on 160 validators with fake signatures and with BLS, and compares the signers of
/// every aggregate in every block.
fn assert_same_blocks_with_real_signatures(attack: &str, rule: Rule, victims: Victims, slots: u64) {
    let size = Size {
        validators: 160,
        fanout: 32,
    };
    let fake = Scenario {
        victims,
        ..scenario(attack, rule, size, slots)
    };
    let real = Scenario {
        real_signatures: true,
        ..fake
    };
    let with_fake = measure(&fake).unwrap();
    assert_eq!(with_fake, measure(&real).unwrap());

    // The digest would tell different blocks apart. Under `adaptive` no block has any votes, and
    // `forged-reports` can give the same blocks for two seeds.
    if !["adaptive", "forged-reports"].contains(&attack) {
        let other_seed = measure(&Scenario { seed: 2, ..fake }).unwrap();
        assert_ne!(with_fake.decisions, other_seed.decisions, "{attack}");
    }
}

#[test]
fn real_signatures_give_the_same_blocks() {
    // The paper's rule closes a slot after one block, so a few slots are enough.
    for attack in ["rival-heads", "invalid-signatures"] {
        assert_same_blocks_with_real_signatures(attack, Rule::Paper, Victims::Many, 6);
    }
}

#[test]
#[ignore = "slow: 40 slots of BLS for every attack"]
fn slow_real_signatures_give_the_same_blocks_for_every_attack() {
    let attacks = Attack::in_threat_model().chain(Attack::CONTROLS);
    let victims = [Victims::One, Victims::Many].into_iter().cycle();
    for (attack, victims) in attacks.zip(victims) {
        // The run goes on until the measured slot has closed, which makes 33 blocks.
        assert_same_blocks_with_real_signatures(attack.name, Rule::Full, victims, 1);
        assert_same_blocks_with_real_signatures(attack.name, Rule::Paper, victims, 6);
    }
}
