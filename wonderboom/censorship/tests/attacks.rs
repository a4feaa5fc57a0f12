#![cfg(test)]

use tree::Rule;
use wonderboom_censorship::{Attack, Measurement, Scenario, Victims, measure};

/// Depth 4 with the paper's leaf groups would take minutes. These are the least that keep depth 4
/// and leave each group of 64 enough faulty votes: 32, 8 and 2 committees.
const SMALL: (u32, u64) = (2048, 64);
const PAPER: (u32, u64) = (1 << 20, 256);

fn scenario(attack: &str, rule: Rule, (validators, fanout): (u32, u64), slots: u64) -> Scenario {
    let attack = attack.parse().unwrap();
    Scenario {
        attack,
        rule,
        victims: Victims::One,
        validators,
        fanout,
        window: 16,
        faulty: 1.0 / 3.0,
        slots,
        seed: 1,
        real_signatures: false,
    }
}

fn run(attack: &str, rule: Rule, size: (u32, u64), slots: u64) -> Measurement {
    measure(&scenario(attack, rule, size, slots)).unwrap()
}

#[test]
fn forwarding_only_the_largest_is_broken() {
    let measured = run("paper", Rule::LargestOnly, SMALL, 640);
    assert_eq!((measured.windows_lost, measured.windows), (40, 40));
}

#[test]
fn lemma_2_holds_against_the_papers_attacker_and_not_against_a_better_one() {
    let [paper, errata] =
        ["paper", "errata"].map(|attack| run(attack, Rule::Paper, SMALL, 20_000).interval);
    // (2/3)^3 times 32/45, and times 29/45 once an honest aggregate is out of the draw.
    assert!(paper[0] < 0.2107 && 0.2107 < paper[1], "{paper:?}");
    assert!(
        errata[0] < 0.1909 && 0.1909 < errata[1] && errata[1] < 0.2107,
        "{errata:?}"
    );
}

#[test]
fn the_full_rule_withstands_the_strongest_attack_at_full_scale() {
    let measured = measure(&Scenario {
        victims: Victims::Many,
        ..scenario("rival-heads", Rule::Full, PAPER, 384)
    })
    .unwrap();
    assert!(
        (0.65..0.9).contains(&measured.inclusion_probability),
        "{measured:?}"
    );
    let against_the_model =
        measured.sliding_window_loss[3] / measured.modelled.windows.window_loss(4);
    assert!((0.5..2.0).contains(&against_the_model), "{measured:?}");
}

#[test]
fn a_censoring_proposer_only_delays_votes_unless_it_is_every_proposer() {
    assert_eq!(
        run("censoring-proposer", Rule::Full, SMALL, 128).inclusion_probability,
        1.0
    );
    let [low, high] = run("censoring-proposer", Rule::Paper, SMALL, 1000).interval;
    assert!(low < 2.0 / 3.0 && 2.0 / 3.0 < high);
    assert_eq!(
        run("adaptive", Rule::Full, SMALL, 128).inclusion_probability,
        0.0
    );
}

#[test]
fn forged_reports_cost_no_vote_and_no_justification() {
    let measured = measure(&Scenario {
        victims: Victims::Many,
        ..scenario("forged-reports", Rule::Full, SMALL, 32)
    })
    .unwrap();
    assert_eq!(
        (measured.inclusion_probability, measured.justified_share),
        (1.0, Some(1.0))
    );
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
    assert_eq!(
        (alone.faulty_window_loss, together.faulty_window_loss),
        (Some(0.0), Some(0.0))
    );
    // Alone they bring 60% + 40% / 16 to each slot, which is never a quorum.
    assert_eq!(
        (alone.justified_share, together.justified_share),
        (Some(0.0), Some(1.0 / 16.0))
    );
}

#[test]
fn crowding_a_region_costs_its_validators_inclusion() {
    let [plain, crowded] =
        ["rival-heads", "crowd-region"].map(|attack| run(attack, Rule::Full, SMALL, 512).interval);
    assert!(crowded[1] < plain[0], "{crowded:?} against {plain:?}");
}

#[test]
fn real_signatures_lead_to_the_same_decisions() {
    for (number, attack) in Attack::in_threat_model().enumerate() {
        // The other rules close a slot at once, so they cover every attack in few slots.
        let (rule, slots) = if ["combined", "invalid-signatures"].contains(&attack.name) {
            (Rule::Full, 1)
        } else {
            (Rule::Paper, 6)
        };
        let victims = [Victims::One, Victims::Many][number % 2];
        let with_stand_in = Scenario {
            victims,
            ..scenario(attack.name, rule, (160, 32), slots)
        };
        let [fast, real] = [false, true].map(|real_signatures| {
            measure(&Scenario {
                real_signatures,
                ..with_stand_in
            })
            .unwrap()
        });
        assert_eq!(fast, real);
        assert_ne!(
            fast.decisions,
            measure(&Scenario {
                seed: 2,
                ..with_stand_in
            })
            .unwrap()
            .decisions,
            "{}",
            attack.name
        );
    }
}
