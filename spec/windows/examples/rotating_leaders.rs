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
        BitSet::from_members(
            REPLICAS,
            (2..REPLICAS).chain(view.is_multiple_of(4).then_some(0)),
        )
    };
    let certificates: Vec<_> = (0..VIEWS).map(certificate).collect();
    let everyone = BitSet::full(REPLICAS);
    let services = vec![0..VIEWS; REPLICAS];
    for k in [1, 4] {
        let losers = |view| {
            Windows::sliding(k, 0).uncovered_validators(view, &everyone, &services, |view| {
                certificates.get(view as usize)
            })
        };
        let losers = (0..VIEWS).map(losers).collect::<Result<Vec<_>, _>>()?;
        let [censored, absent] =
            [0, 1].map(|replica| losers.iter().filter(|set| !set.contains(replica)).count());
        println!(
            "k = {k}: of {VIEWS} views, the censored replica is paid for {censored}, and the absent one for {absent}"
        );
    }
    Ok(())
}
