//! Running the roles in turn, and checking what comes out.

use anyhow::{Context, Result, ensure};
use bls::Work;
use rand::SeedableRng;
use rand::rngs::StdRng;
use state_processing::block::decode_vote_signers;
use types::{BitSet, VoteAggregate};

use crate::timing::{median, timed};
use crate::workload::{Role, Workload};
use crate::{Engine, Links, Options, Outcome, RoleTime, World, paper, tuned};

/// One seat of each role, prepared for a slot. Messages come and go as SSZ.
pub(crate) trait Roles: Send {
    fn check_block(&mut self, aggregates: &[u8]) -> Result<()>;

    /// The report of the seat on this level.
    fn aggregate(&mut self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<u8>>;

    fn pack(&mut self, messages: &[Vec<u8>]) -> Result<Vec<VoteAggregate>>;

    /// A count that only grows.
    fn work(&self) -> Work;
}

/// `progress` is told what is being done.
pub fn simulate(
    world: &World,
    options: &Options,
    links: Option<&dyn Links>,
    progress: impl Fn(&str),
) -> Result<Outcome> {
    ensure!(
        (1..=world.len()).contains(&options.present),
        "at least one validator must vote, and at most all"
    );
    // The names let a profiler tell the slot's work from the rest.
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
        let workload = Workload::new(world, options, &mut rng)?;
        let present = workload.present.clone();
        say("aggregating");
        let (seats, prepare_ms) =
            timed(|| before_slot.install(|| take_seats(world, options, &workload)));
        let (mut outcome, packed) =
            in_slot.install(|| run_slot(world, options, links, seats?, workload))?;
        outcome.prepare_ms = prepare_ms;
        say("verifying the result");
        outcome.included = verify(world, &packed, &present)?;
        runs.push(outcome);
    }
    medians(&runs).context("there must be at least one run")
}

pub(crate) fn seat_name(level: usize, depth: usize) -> String {
    match level {
        _ if level + 1 == depth => "proposer".into(),
        0 => "leaf aggregator".into(),
        _ => format!("internal aggregator {level}"),
    }
}

fn take_seats<'a>(
    world: &'a World,
    options: &Options,
    workload: &Workload,
) -> Result<Box<dyn Roles + 'a>> {
    Ok(match options.engine {
        Engine::Tuned => Box::new(tuned::Tuned::new(world, workload)?),
        Engine::Paper | Engine::Ethereum => Box::new(paper::Paper::new(world, workload)?),
    })
}

fn run_slot(
    world: &World,
    options: &Options,
    links: Option<&dyn Links>,
    mut seats: Box<dyn Roles + '_>,
    mut workload: Workload,
) -> Result<(Outcome, Vec<VoteAggregate>)> {
    let mut roles = Vec::new();
    let depth = workload.roles.len();
    let before = seats.work();
    let (checked, compute_ms) = timed(|| seats.check_block(&workload.block));
    checked?;
    roles.push(RoleTime {
        name: "validator".into(),
        compute_ms,
    });

    let mut own_report = None;
    let mut packed = Vec::new();
    let mut transfer_ms = 0.0;
    for (level, Role { messages, .. }) in workload.roles.iter_mut().enumerate() {
        if let Some((first, own)) = messages.first_mut().zip(own_report.take()) {
            *first = own;
        }
        if let Some(links) = links {
            let (arrived, ms) = timed(|| links.carry(level, messages));
            (*messages, transfer_ms) = (arrived?, transfer_ms + ms);
        }
        let (done, compute_ms) = timed(|| match level + 1 == depth {
            true => seats.pack(messages).map(|result| packed = result),
            false => seats
                .aggregate(level, messages)
                .map(|report| own_report = Some(report)),
        });
        done?;
        roles.push(RoleTime {
            name: seat_name(level, depth),
            compute_ms,
        });
    }

    let after = seats.work();
    let compute_ms = roles.iter().map(|role| role.compute_ms).sum();
    let outcome = Outcome {
        validators: world.len(),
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
    Ok((outcome, packed))
}

/// Checks each aggregate with blst's ordinary calls, adding every signer's key. Returns how many signed any.
fn verify(world: &World, packed: &[VoteAggregate], present: &BitSet) -> Result<usize> {
    let mut included = BitSet::default();
    for (aggregate, signers) in packed
        .iter()
        .zip(decode_vote_signers(packed, |_| Ok(&world.everyone))?)
    {
        let key = paper::add_keys(world, &signers.iter().collect::<Vec<_>>())?;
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

fn medians(runs: &[Outcome]) -> Option<Outcome> {
    let median = |figure: &dyn Fn(&Outcome) -> f64| median(runs.iter().map(figure).collect());
    let mut outcome = runs.first()?.clone();
    for (place, role) in outcome.roles.iter_mut().enumerate() {
        role.compute_ms = median(&|run| run.roles.get(place).map_or(0.0, |role| role.compute_ms));
    }
    Some(Outcome {
        included: median(&|run| run.included as f64) as usize,
        compute_ms: median(&|run| run.compute_ms),
        transfer_ms: median(&|run| run.transfer_ms),
        total_ms: median(&|run| run.total_ms),
        prepare_ms: median(&|run| run.prepare_ms),
        pairing_checks: median(&|run| run.pairing_checks as f64) as u64,
        key_additions: median(&|run| run.key_additions as f64) as u64,
        ..outcome
    })
}
