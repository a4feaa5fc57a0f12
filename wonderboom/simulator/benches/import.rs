//! The state transition at 2^20 validators, against one plain blst aggregation of all keys.

use anyhow::{Result, ensure};
use wonderboom_simulator::{ValidatorSet, time_state_transition};

fn main() -> Result<()> {
    let times = time_state_transition(&ValidatorSet::new(1 << 20, 0)?)?;
    let ratio = times.import_ms / times.plain_aggregation_ms;
    println!(
        "{times:#.1?}\nImporting a block takes {ratio:.2} of a plain aggregation; the target is 0.5 at most"
    );
    ensure!(ratio <= 0.5, "the target was missed");
    Ok(())
}
