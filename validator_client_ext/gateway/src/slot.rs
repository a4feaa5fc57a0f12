//! The task that drives one slot's [`SlotAggregator`] with the clock and the network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use environment::compute;
use network::{Directory, PeerId, SignedReport, Topic, TreeMessage};
use slog::{debug, info};
use ssz::Encode;
use tree::{KeyedTree, Shape};
use types::Slot;

use crate::input_queue::{Input, InputQueue};
use crate::peers::{log_dropped, on_refusal};
use crate::slot_aggregator::{Outbox, SlotAggregator};
use crate::stats::MessageOutcome;
use crate::{Gateway, OutboundInterceptor};

/// Once no input has arrived for a fortieth of a slot, signatures are verified ahead of the
/// deadline, since the missing messages may never arrive.
const IDLE_TIMEOUTS_PER_SLOT: u64 = 40;

/// Aggregates until the top level's deadline has passed.
pub(crate) async fn run(gateway: Arc<Gateway>, keyed: Arc<KeyedTree>, inputs: Arc<InputQueue>) {
    let slot = keyed.tree().slot();
    let shape = keyed.tree().shape().clone();
    let clock = gateway.clock;
    inputs.set_tree(keyed.tree().clone());
    let mut state = compute({
        let gateway = gateway.clone();
        move || gateway.start_aggregator(keyed)
    })
    .await;
    tokio::spawn(gateway.clone().fetch_known_votes(slot, shape.clone()));

    // The lowest level whose deadline is still ahead.
    let mut level = 0;
    // Whether seats sent in the last step, so that the level above may be ready without waiting.
    let mut has_sent = false;
    // Whether inputs have arrived since signatures were last verified ahead of the deadline.
    let mut has_unverified = false;
    let idle_timeout = Duration::from_millis(clock.slot_ms() / IDLE_TIMEOUTS_PER_SLOT);
    while level <= shape.top_level() || has_sent {
        let deadline = shape.compute_deadline_ms(level, clock.slot_ms());
        let mut batch = Vec::new();
        let mut is_idle = false;
        if !has_sent {
            tokio::select! {
                input = inputs.next() => batch.push(input),
                () = clock.sleep_until(slot, deadline) => {}
                () = tokio::time::sleep(idle_timeout), if has_unverified => is_idle = true,
            }
        }
        // Inputs that arrived before the deadline count, even if this task is late in reading them.
        batch.extend(inputs.drain());
        has_unverified = !is_idle && (has_unverified || !batch.is_empty());
        if !has_sent && clock.until(slot, deadline).is_zero() {
            state.aggregator.on_deadline(level);
            level += 1;
        }
        let gateway = gateway.clone();
        (state, has_sent) = compute(move || {
            let has_sent = gateway.step(&mut state, batch);
            if is_idle {
                state.aggregator.verify_ahead();
            }
            (state, has_sent)
        })
        .await;
    }

    state.stats.add_messages(inputs.take_stats());
    gateway
        .metrics
        .on_slot_done(&shape, clock.slot_ms(), &state.stats);
    let stats = &state.stats;
    info!(gateway.log, "Slot done";
        "slot" => %slot,
        "own_bundles" => stats.own_bundles,
        "heard" => stats.total(MessageOutcome::Received),
        "late" => stats.total(MessageOutcome::Late),
        "unneeded" => stats.total(MessageOutcome::Unneeded),
        "refused" => stats.total(MessageOutcome::Refused),
        "reports" => stats.reports);
}

impl Gateway {
    /// Computes the slot's public key sums, and opens the connections that the slot may need.
    fn start_aggregator(&self, keyed: Arc<KeyedTree>) -> SlotAggregator {
        let directory = self.network.directory();
        let interceptor = (self.interceptor_factory)(keyed.tree().clone());
        let state = SlotAggregator::new(keyed, self.network.peer_id(), &directory, interceptor);
        for to in state.destinations(&directory) {
            self.network.connect(to.peer, to.address);
        }
        state
    }

    /// Asks the beacon node again before each level's deadline, since a block may arrive at any
    /// time.
    async fn fetch_known_votes(self: Arc<Self>, slot: Slot, shape: Shape) {
        let mut previous = self.clock.vote_deadline_ms();
        for deadline in (0..=shape.top_level())
            .map(|level| shape.compute_deadline_ms(level, self.clock.slot_ms()))
        {
            self.clock
                .sleep_until(slot, previous.midpoint(deadline))
                .await;
            previous = deadline;
            match self.node.known_votes(slot).await {
                Ok(known) => _ = self.slots.deliver(slot, Input::KnownVotes(known)),
                Err(error) => {
                    debug!(self.log, "Could not fetch known votes"; "slot" => %slot, "error" => %error)
                }
            }
        }
    }

    /// Processes inputs and sends what is ready. Returns true if seats sent reports, so that the
    /// level above may now be ready.
    fn step(self: &Arc<Self>, state: &mut SlotAggregator, inputs: Vec<Input>) -> bool {
        let directory = self.network.directory();
        let mut outbox = Outbox::default();
        let mut messages = Vec::new();
        for input in inputs {
            match input {
                Input::SelectionProofs(selected) => state.on_selection_proofs(&selected),
                Input::OwnBundles(bundles) => {
                    state.on_own_bundles(bundles, &directory, &mut outbox)
                }
                Input::Message(sender, message) => messages.push((sender, message)),
                Input::KnownVotes(known) => {
                    for data in known {
                        state.aggregator.add_known_data(data);
                    }
                }
            }
        }
        // The operator's own bundles leave before any other gateway's message is processed.
        self.send(
            std::mem::take(&mut outbox),
            &mut *state.interceptor,
            &directory,
        );
        let slot = state.keyed.tree().slot();
        for (sender, message) in messages {
            if self.network.is_banned(sender) {
                log_dropped(&self.log, slot, sender, "the peer is banned");
                continue;
            }
            state.on_message(message);
            if let Some(reason) = state.stats.take_worst_refusal() {
                on_refusal(&self.network, &self.log, slot, sender, reason);
            }
        }
        let has_sent = state.poll(&directory, &mut outbox);
        let at_ms = self.clock.ms_into(slot);
        for summary in &outbox.summaries {
            self.metrics
                .on_report(summary.level, at_ms as f64 / self.clock.slot_ms() as f64);
            self.sent
                .add(slot, api::ReportSummary { at_ms, ..*summary });
        }
        self.send(outbox, &mut *state.interceptor, &directory);
        has_sent
    }

    fn send(
        self: &Arc<Self>,
        outbox: Outbox,
        interceptor: &mut dyn OutboundInterceptor,
        directory: &Directory,
    ) {
        for (holder, message) in outbox.direct.into_values() {
            if let Some(to) = directory.gateway_of(holder) {
                self.intercept_and_transmit(message, Some((to.peer, to.address)), interceptor);
            }
        }
        for report in outbox.top_level {
            let message = TreeMessage {
                slot: report.slot,
                bundles: Vec::new(),
                reports: vec![report],
            };
            self.intercept_and_transmit(message, None, interceptor);
        }
    }

    fn intercept_and_transmit(
        self: &Arc<Self>,
        message: TreeMessage,
        to: Option<(PeerId, SocketAddr)>,
        interceptor: &mut dyn OutboundInterceptor,
    ) {
        for (message, not_before_ms) in interceptor.carry(message, to.map(|(peer, _)| peer)) {
            if not_before_ms == 0 {
                self.transmit(message, to);
                continue;
            }
            let gateway = self.clone();
            self.runtime.spawn(async move {
                gateway.clock.sleep_until(message.slot, not_before_ms).await;
                gateway.transmit(message, to);
            });
        }
    }

    /// Sends a message to a gateway. With `None`, signs its reports and publishes them on gossip.
    fn transmit(&self, message: TreeMessage, to: Option<(PeerId, SocketAddr)>) {
        if let Some((peer, address)) = to {
            return self.network.send_tree_message(peer, address, message);
        }
        for report in message.reports {
            let signed = SignedReport::new(
                report,
                self.network.identity(),
                self.testnet.genesis_validators_root,
            );
            self.network.publish(Topic::Report, signed.as_ssz_bytes());
        }
    }
}
