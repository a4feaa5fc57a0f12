//! Running the roles in turn, and verifying the packed result.

use anyhow::{Context, Result, ensure};

use rand::SeedableRng;
use rand::rngs::StdRng;
use state_processing::block::decode_vote_signers;
use types::{BitSet, VoteAggregate};

use crate::engines::{self, SlotEngine, paper};
use crate::timing::{median, timed};
use crate::workload::{Stage, Workload};
use crate::{Links, Options, RoleTime, SlotTimes, ValidatorSet};

/// Times `options.runs` slots, and returns the medians. With `links`, each role's input is sent
/// over them first. `progress` is called with a description of each step.
///
/// Fails if the packed result has an invalid signature, or names a validator that did not vote.
pub fn simulate(
    validator_set: &ValidatorSet,
    options: &Options,
    links: Option<&dyn Links>,
    progress: impl Fn(&str),
) -> Result<SlotTimes> {
    ensure!(
        (1..=validator_set.len()).contains(&options.present),
        "at least one validator must vote, and at most all"
    );
    // The thread names let a profiler tell the slot's work from the rest.
    let pool = |name: &'static str| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(options.threads)
            .thread_name(move |_| name.into())
            .build()
    };
    let before_slot = pool("before-slot")?;
    let in_slot = pool("in-slot")?;
    let mut runs = Vec::new();
    for run in 0..options.runs {
        let say = |step| progress(&format!("Run {} of {}: {step}", run + 1, options.runs));
        say("fabricating messages");
        let mut rng = StdRng::seed_from_u64(options.seed.wrapping_add(run as u64));
        let workload = Workload::new(validator_set, options, &mut rng)?;
        let present = workload.present.clone();
        say("aggregating");
        let (engine, prepare_ms) = timed(|| {
            before_slot.install(|| engines::prepare(options.engine, validator_set, &workload))
        });
        let (mut times, packed) =
            in_slot.install(|| run_slot(validator_set, options, links, engine?, workload))?;
        times.prepare_ms = prepare_ms;
        say("verifying the result");
        times.included = verify(validator_set, &packed, &present)?;
        runs.push(times);
    }
    medians(&runs).context("there must be at least one run")
}

/// The name under which the work on this level of the tree is printed.
pub(crate) fn role_name(level: usize, depth: usize) -> String {
    match level {
        _ if level + 1 == depth => "proposer".into(),
        0 => "leaf aggregator".into(),
        _ => format!("internal aggregator {level}"),
    }
}

fn run_slot(
    validator_set: &ValidatorSet,
    options: &Options,
    links: Option<&dyn Links>,
    mut engine: Box<dyn SlotEngine + '_>,
    mut workload: Workload,
) -> Result<(SlotTimes, Vec<VoteAggregate>)> {
    let mut roles = Vec::new();
    let depth = workload.stages.len();
    let before = engine.work();
    let (checked, compute_ms) = timed(|| engine.verify_block(&workload.block));
    checked?;
    roles.push(RoleTime {
        name: "validator".into(),
        compute_ms,
    });

    let mut own_report = None;
    let mut packed = Vec::new();
    let mut transfer_ms = 0.0;
    for (level, Stage { messages, .. }) in workload.stages.iter_mut().enumerate() {
        // The report from the level below replaces the one that was generated for that seat.
        if let Some(own) = own_report.take()
            && let Some(first) = messages.first_mut()
        {
            *first = own;
        }
        if let Some(links) = links {
            let (arrived, ms) = timed(|| links.carry(level, messages));
            *messages = arrived?;
            transfer_ms += ms;
        }
        let (done, compute_ms) = timed(|| -> Result<()> {
            if level + 1 == depth {
                packed = engine.pack(messages)?;
            } else {
                own_report = Some(engine.aggregate(level, messages)?);
            }
            Ok(())
        });
        done?;
        roles.push(RoleTime {
            name: role_name(level, depth),
            compute_ms,
        });
    }

    let after = engine.work();
    let compute_ms = roles.iter().map(|role| role.compute_ms).sum();
    let times = SlotTimes {
        validators: validator_set.len(),
        fanout: workload.fanout,
        depth,
        included: 0,
        compute_ms,
        transfer_ms,
        total_ms: compute_ms + transfer_ms + depth as f64 * options.latency_ms as f64,
        prepare_ms: 0.0,
        pairing_checks: after.pairing_checks - before.pairing_checks,
        key_additions: after.key_additions - before.key_additions,
        roles,
    };
    Ok((times, packed))
}

/// Verifies each aggregate with blst's ordinary calls, independently of the engine. Returns the
/// number of validators that signed any.
fn verify(
    validator_set: &ValidatorSet,
    packed: &[VoteAggregate],
    present: &BitSet,
) -> Result<usize> {
    let mut included = BitSet::default();
    for (aggregate, signers) in
        packed.iter().zip(decode_vote_signers(
            packed,
            |_| Ok(&validator_set.everyone),
        )?)
    {
        let key = paper::add_keys(validator_set, &signers.iter().collect::<Vec<_>>())?;
        ensure!(
            paper::verify(&aggregate.signature, &aggregate.data, &key).is_some(),
            "the packed result has an invalid signature"
        );
        included.union_with(&signers);
    }
    ensure!(
        included.is_subset(present),
        "the packed result names a validator that did not vote"
    );
    Ok(included.count())
}

fn medians(runs: &[SlotTimes]) -> Option<SlotTimes> {
    let median = |figure: &dyn Fn(&SlotTimes) -> f64| median(runs.iter().map(figure).collect());
    let mut times = runs.first()?.clone();
    for (place, role) in times.roles.iter_mut().enumerate() {
        role.compute_ms = median(&|run| run.roles.get(place).map_or(0.0, |role| role.compute_ms));
    }
    Some(SlotTimes {
        included: median(&|run| run.included as f64) as usize,
        compute_ms: median(&|run| run.compute_ms),
        transfer_ms: median(&|run| run.transfer_ms),
        total_ms: median(&|run| run.total_ms),
        prepare_ms: median(&|run| run.prepare_ms),
        pairing_checks: median(&|run| run.pairing_checks as f64) as u64,
        key_additions: median(&|run| run.key_additions as f64) as u64,
        ..times
    })
}
