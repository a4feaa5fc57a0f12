//! A slot's forged reports at 2^20 validators on two threads, against one plain blst aggregation of
//! all keys.

use anyhow::{Result, ensure};
use wonderboom_simulator::{ForgedSlot, Forgery, Recipient, ValidatorSet, time_plain_aggregation};

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(2)
        .build_global()?;
    let validator_set = ValidatorSet::new(1 << 20, 0)?;
    let slot = ForgedSlot::new(&validator_set, 256)?;
    let plain_ms = time_plain_aggregation(&validator_set)?;
    println!("A plain aggregation takes {plain_ms:.0} ms");
    let mut all_false = 0.0;
    let mut partly_true = 0.0;
    for forgery in Forgery::ALL {
        for recipient in [
            Recipient::ForkChoice,
            Recipient::Slasher,
            Recipient::Proposer,
            Recipient::Representative,
        ] {
            let cost = slot.cost(forgery, recipient, 0)?;
            let ratio = cost.compute_ms / plain_ms;
            println!(
                "{} {recipient:?}: {ratio:.2} plain aggregations, {:.2} passes over the keys, {} pairing checks",
                forgery.name, cost.passes, cost.pairing_checks
            );
            if recipient != Recipient::Proposer {
                let worst = if forgery.is_partly_true {
                    &mut partly_true
                } else {
                    &mut all_false
                };
                *worst = ratio.max(*worst);
            }
        }
    }
    println!(
        "The worst for a node that does not propose is {all_false:.2}; the target is 1 at most"
    );
    println!("With true aggregates among the false ones, it is {partly_true:.2}");
    ensure!(all_false <= 1.0, "the target was missed");
    Ok(())
}
