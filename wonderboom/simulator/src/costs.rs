//! The unit costs of the paper's model.

use anyhow::{Context, Result, anyhow};
use bls::Message;
use blst::min_pk::{AggregateSignature, Signature};
use serde::Serialize;
use types::{Config, PresetName, VoteData, compute_signing_root};

use crate::engines::paper;
use crate::timing::{median, timed};
use crate::validator_set::{DOMAIN, ValidatorSet, sign};

/// The time of each operation that the cost model counts, on one core.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct UnitCosts {
    /// Verifying one signature.
    pub verify_ns: u64,
    /// Adding one public key to a sum.
    pub add_key_ns: u64,
    /// Adding one signature to an aggregate.
    pub add_signature_ns: u64,
}

impl Default for UnitCosts {
    /// The costs that nodes choose a fanout by. The paper names the three costs but gives no
    /// values.
    fn default() -> Self {
        let config = Config::of_preset(PresetName::Mainnet);
        Self {
            verify_ns: config.wonderboom_cost_verify_ns,
            add_key_ns: config.wonderboom_cost_add_key_ns,
            add_signature_ns: config.wonderboom_cost_add_signature_ns,
        }
    }
}

impl UnitCosts {
    /// Times blst's ordinary calls, which are the ones that the paper's model counts.
    pub fn measure() -> Result<Self> {
        // `add_keys` splits a longer list among threads.
        const ADDITIONS: usize = 8192;
        let validator_set = ValidatorSet::new(ADDITIONS, 0)?;
        let data = VoteData::default();
        let everyone: Vec<_> = validator_set.everyone.iter().collect();
        let key = paper::add_keys(&validator_set, &everyone)?;
        let bytes = sign(
            validator_set.secret_of(validator_set.everyone.iter()),
            &Message::new(compute_signing_root(&data, DOMAIN)),
        )?;
        let signature: Signature =
            paper::verify(&bytes, &data, &key).context("a signature is invalid")?;
        let add_signatures = || {
            AggregateSignature::aggregate(&[&signature; ADDITIONS], false)
                .map_err(|error| anyhow!("{error:?}"))
        };
        Ok(Self {
            verify_ns: nanoseconds_each(1, || paper::verify(&bytes, &data, &key)),
            add_key_ns: nanoseconds_each(ADDITIONS, || paper::add_keys(&validator_set, &everyone)),
            add_signature_ns: nanoseconds_each(ADDITIONS, add_signatures),
        })
    }
}

fn nanoseconds_each<T>(operations: usize, job: impl Fn() -> T) -> u64 {
    let times = (0..15).map(|_| timed(|| std::hint::black_box(job())).1);
    (median(times.collect()) * 1e6 / operations as f64) as u64
}
