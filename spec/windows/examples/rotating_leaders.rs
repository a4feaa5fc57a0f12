//! A chain with rotating leaders pays its replicas for their votes in quorum certificates. Three
//! leaders in four leave replica 0 out, and replica 1 never votes.
//!
//! `cargo run -p wonderboom-windows --example rotating_leaders`

use bitmap::BitSet;
use safe_arith::ArithError;
use wonderboom_windows::Windows;

const REPLICAS: usize = 16;
const VIEWS: u64 = 400;

fn main() -> Result<(), ArithError> {
    let certificate = |view: u64| {
        let mut signers = BitSet::from_members(REPLICAS, 2..REPLICAS);
        if view.is_multiple_of(4) {
            signers.insert(0);
        }
        signers
    };
    let certificates: Vec<_> = (0..VIEWS).map(certificate).collect();
    let everyone = BitSet::full(REPLICAS);
    let active_slots = vec![0..VIEWS; REPLICAS];
    for k in [1, 4] {
        let uncovered = |view| {
            Windows::sliding(k, 0).uncovered_validators(view, &everyone, &active_slots, |view| {
                certificates.get(view as usize)
            })
        };
        let uncovered = (0..VIEWS).map(uncovered).collect::<Result<Vec<_>, _>>()?;
        let paid_views = |replica| {
            uncovered
                .iter()
                .filter(|set| !set.contains(replica))
                .count()
        };
        let censored = paid_views(0);
        let absent = paid_views(1);
        println!(
            "k = {k}: of {VIEWS} views, the censored replica is paid for {censored}, and the absent one for {absent}"
        );
    }
    Ok(())
}
