//! `bls::Work` counts for the whole process, so this file has a single test.
#![cfg(test)]

use wonderboom_simulator::{Checker, ForgedSlot, Forgery, World};

#[test]
fn forged_reports_cost_a_bounded_number_of_passes_and_pairings() {
    // Two top-level committees, whose children are wide enough for eight claims to share a pass.
    let world = World::new(1 << 17, 0).unwrap();
    let slot = ForgedSlot::new(&world, 128).unwrap();
    for forgery in Forgery::ALL {
        for checker in [
            Checker::ForkChoice,
            Checker::Slasher,
            Checker::Proposer,
            Checker::Representative,
        ] {
            let cost = slot.cost(forgery, checker, 0).unwrap();
            let for_the_largest = if forgery.is_partly_true { 2.5 } else { 1.0 };
            // A proposer goes on to other lanes, and a seat to its random one.
            let for_the_rest = match checker {
                Checker::Proposer => 1.5,
                Checker::Representative => 0.25,
                _ => 0.0,
            };
            assert!(
                cost.passes <= for_the_largest + for_the_rest,
                "{} {checker:?}: {cost:?}",
                forgery.name
            );
            // A forger is refuted once. The rest is for true aggregates, which share batches.
            let pairings = if forgery.is_partly_true {
                3 * cost.faulty_seats
            } else {
                cost.faulty_seats + 10
            };
            assert!(
                cost.pairing_checks <= pairings as u64,
                "{} {checker:?}: {cost:?}",
                forgery.name
            );
        }
    }
}
