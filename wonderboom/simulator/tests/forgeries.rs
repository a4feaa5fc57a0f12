//! The work that forged reports cause is bounded.
#![cfg(test)]

use std::sync::{Mutex, PoisonError};

use wonderboom_simulator::{ForgedSlot, Forgery, Recipient, ValidatorSet};

/// The forgery that is tried after every change.
const QUICK: &str = "heavy-real-data";

#[test]
fn forged_reports_cost_a_bounded_number_of_passes_and_pairings() {
    let forgery = Forgery::ALL.iter().find(|forgery| forgery.name == QUICK);
    check_bounds([forgery.unwrap()]);
}

#[test]
#[ignore = "slow: every forgery against every recipient, at 2^17 validators"]
fn slow_every_other_forgery_is_bounded_too() {
    check_bounds(Forgery::ALL.iter().filter(|forgery| forgery.name != QUICK));
}

fn check_bounds(forgeries: impl IntoIterator<Item = &'static Forgery>) {
    // `bls::lab::Work` counts for the whole process, so the tests run one at a time.
    static LOCK: Mutex<()> = Mutex::new(());
    let _exclusive = LOCK.lock().unwrap_or_else(PoisonError::into_inner);

    // Two top-level committees, whose children are wide enough for eight aggregates to share one
    // pass over the keys.
    let validator_set = ValidatorSet::new(1 << 17, 0).unwrap();
    let slot = ForgedSlot::new(&validator_set, 128).unwrap();
    for forgery in forgeries {
        for recipient in [
            Recipient::ForkChoice,
            Recipient::Slasher,
            Recipient::Proposer,
            Recipient::Representative,
        ] {
            let cost = slot.cost(forgery, recipient, 0).unwrap();
            let for_the_largest = if forgery.is_partly_true { 2.5 } else { 1.0 };
            // A proposer goes on to other lanes, and a seat to its random one.
            let for_the_rest = match recipient {
                Recipient::Proposer => 1.5,
                Recipient::Representative => 0.25,
                _ => 0.0,
            };
            assert!(
                cost.passes <= for_the_largest + for_the_rest,
                "{} {recipient:?}: {cost:?}",
                forgery.name
            );
            // A forging seat costs one failed check, and is then ignored. The other checks are of
            // valid aggregates, which are verified in batches.
            let pairings = if forgery.is_partly_true {
                3 * cost.faulty_seats
            } else {
                cost.faulty_seats + 10
            };
            assert!(
                cost.pairing_checks <= pairings as u64,
                "{} {recipient:?}: {cost:?}",
                forgery.name
            );
        }
    }
}
