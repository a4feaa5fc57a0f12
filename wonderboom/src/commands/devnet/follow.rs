//! Watching the devnet through its nodes' APIs, as any user could.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use api::{BeaconClient, OwnGateway, SlotSummary};
use environment::{SlotClock, Testnet, wonderboom_fork_slot};
use futures::future::{join_all, select_all};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};
use types::{Root, Slot};

use super::operator::Operator;

const POLL_INTERVAL: Duration = Duration::from_millis(40);

pub(super) struct Follower<'a> {
    operators: &'a [Operator],
    nodes: Vec<BeaconClient>,
    clock: SlotClock,
    fork_slot: Option<Slot>,
}

/// What is printed for one slot.
#[derive(Serialize)]
struct Line {
    slot: u64,
    block_root: Option<Root>,
    participation: f64,
    justified_slot: u64,
    finalized_slot: u64,
    vote_bytes: u64,
}

impl<'a> Follower<'a> {
    pub(super) fn new(operators: &'a [Operator], testnet: &Testnet) -> Result<Self> {
        let clock = testnet.clock();
        let fork_slot = wonderboom_fork_slot(&testnet.config);
        let client = |operator: &Operator| {
            Ok(BeaconClient::new(
                &operator.beacon_api().parse()?,
                Duration::from_millis(clock.slot_ms() / 2),
            )?)
        };
        Ok(Self {
            operators,
            nodes: operators.iter().map(client).collect::<Result<_>>()?,
            clock,
            fork_slot,
        })
    }

    /// Waits until every beacon node answers, and every gateway has every other's record.
    pub(super) async fn wait_until_ready(&self) {
        for (operator, node) in self.operators.iter().zip(&self.nodes) {
            while node.finality().await.is_err()
                || !self.knows_all_gateways(operator).await.unwrap_or(false)
            {
                sleep(POLL_INTERVAL).await;
            }
        }
    }

    async fn knows_all_gateways(&self, operator: &Operator) -> Result<bool> {
        let url = operator.gateway_api().parse()?;
        let token_file = operator.gateway_token_file();
        let gateway = OwnGateway::new(&url, token_file, Duration::from_secs(5))?;
        let known = gateway.client()?.status().await?.gateways;
        Ok(self.operators.iter().all(|other| {
            self.fork_slot.is_none()
                || other.online.is_empty()
                || known.contains(&other.addresses.gateway)
        }))
    }

    /// Prints a line for each slot. After the `last`, it fails unless the nodes agree on what is
    /// finalized.
    pub(super) async fn follow(&self, first: Slot, last: Option<Slot>, json: bool) -> Result<()> {
        for slot in (first.0..=last.map_or(u64::MAX, |last| last.0)).map(Slot) {
            let summary = self.summary(slot).await;
            if self.fork_slot == Some(slot) {
                say!("The fork: from here on, every validator votes in every slot.");
            }
            match summary {
                Ok(summary) => match writeln!(io::stdout(), "{}", format_line(&summary, json)?) {
                    // The reader has closed the pipe. With `--slots` that is an error, since
                    // success would mean that the nodes agree.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe && last.is_none() => {
                        return Ok(());
                    }
                    written => written.context("cannot write to standard output")?,
                },
                Err(error) => say!("warning: could not get the summary of slot {slot}: {error:#}"),
            }
        }
        self.check_agreement().await
    }

    /// The slot's summary, as soon as a node has its block. If none gets a block, it comes late in
    /// the slot from the node with the newest head.
    async fn summary(&self, slot: Slot) -> Result<SlotSummary> {
        self.clock.sleep_until(slot, 0).await;
        let has_block = |node| {
            Box::pin(async move {
                while !BeaconClient::finality(node)
                    .await
                    .is_ok_and(|finality| finality.head.slot >= slot)
                {
                    sleep(POLL_INTERVAL * self.nodes.len() as u32).await;
                }
                node
            })
        };
        let first = timeout(
            self.clock.until(slot, self.clock.preparation_ms()),
            select_all(self.nodes.iter().map(has_block)),
        )
        .await;
        if let Ok((node, ..)) = first
            && let Ok(summary) = node.slot_summary(slot).await
        {
            return Ok(summary);
        }
        let answers = join_all(self.nodes.iter().map(BeaconClient::finality)).await;
        let heads = answers
            .into_iter()
            .zip(&self.nodes)
            .filter_map(|(answer, node)| Some((answer.ok()?.head.slot, node)));
        let (_, furthest) = heads
            .max_by_key(|(slot, _)| *slot)
            .context("no beacon node answers")?;
        Ok(furthest.slot_summary(slot).await?)
    }

    /// Nodes import a block at slightly different times, so they get two slots to agree.
    async fn check_agreement(&self) -> Result<()> {
        let deadline = Instant::now() + Duration::from_millis(self.clock.slot_ms() * 2);
        loop {
            let answers = join_all(self.nodes.iter().map(BeaconClient::finality))
                .await
                .into_iter()
                .enumerate();
            let running = answers.filter(
                |(_, answer)| !matches!(answer, Err(api::Error::Transport(error)) if error.is_connect()),
            );
            let views: Vec<_> = running
                .map(|(number, answer)| (number, answer.ok().map(|finality| finality.finalized)))
                .collect();
            let (_, first) = *views
                .first()
                .ok_or_else(|| anyhow!("no beacon node is running"))?;
            if let Some(finalized) = first.filter(|_| views.iter().all(|(_, view)| *view == first))
            {
                say!(
                    "\nThe {} running nodes agree: slot {} is finalized.",
                    views.len(),
                    finalized.slot
                );
                return Ok(());
            }
            if Instant::now() > deadline {
                let describe = |(number, view): &(usize, Option<types::SlotCheckpoint>)| match view
                {
                    Some(finalized) => {
                        format!(
                            "operator {number} has {} at slot {}",
                            finalized.root, finalized.slot
                        )
                    }
                    None => format!("operator {number} does not answer"),
                };
                bail!(
                    "the nodes disagree on what is finalized: {}",
                    views.iter().map(describe).collect::<Vec<_>>().join("; ")
                );
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

fn format_line(summary: &SlotSummary, json: bool) -> Result<String> {
    let line = Line {
        slot: summary.slot.0,
        block_root: summary.block_root,
        participation: summary.included_stake as f64 / summary.active_stake.max(1) as f64,
        justified_slot: summary.justified_slot.0,
        finalized_slot: summary.finalized_slot.0,
        vote_bytes: summary.vote_bytes,
    };
    if json {
        return Ok(serde_json::to_string(&line)?);
    }
    let Line {
        slot,
        block_root,
        participation,
        justified_slot,
        finalized_slot,
        vote_bytes,
    } = line;
    let block = match block_root {
        Some(root) => format!(
            "block {:.10}  votes {:>5.1}% in {vote_bytes:>4} B",
            root.to_string(),
            participation * 100.0
        ),
        None => "missed".into(),
    };
    Ok(format!(
        "slot {slot:>3}  {block:<40}  justified {justified_slot:>3}  finalized {finalized_slot:>3}  lag {}",
        slot - finalized_slot
    ))
}
