//! One slot in the life of a gateway: the async shell around its seats.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use environment::compute;
use network::{Directory, PeerId, SignedReport, Topic, TreeMessage};
use slog::{debug, info};
use ssz::Encode;
use tree::{Bundle, KeyedTree, Report, SeatProof, Shape};
use types::{Slot, VoteData};

use crate::inputs::{Inputs, Peers};
use crate::seats::{Outbox, Seats};
use crate::tally::Outcome;
use crate::{Courier, Gateway};

/// After this part of a slot without a message, the rest may never come, and checking begins.
const QUIET_SPELLS_PER_SLOT: u64 = 40;

pub(crate) enum Input {
    Selected(Vec<SeatProof>),
    OwnBundles(Vec<Bundle>),
    Message(PeerId, TreeMessage),
    Known(Vec<VoteData>),
}

pub(crate) async fn run(gateway: Arc<Gateway>, keyed: Arc<KeyedTree>, inputs: Arc<Inputs>) {
    let slot = keyed.tree().slot();
    let shape = keyed.tree().shape().clone();
    let clock = gateway.clock;
    inputs.open_door(keyed.tree().clone());
    let mut seats = compute({
        let gateway = gateway.clone();
        move || gateway.take_seats(keyed)
    })
    .await;
    tokio::spawn(gateway.clone().learn_known_votes(slot, shape.clone()));

    // The lowest level whose deadline is still ahead.
    let mut level = 0;
    // Whether seats have just sent, and whether messages have come since the last quiet spell.
    let mut busy = false;
    let mut unverified = false;
    let quiet_spell = Duration::from_millis(clock.slot_ms() / QUIET_SPELLS_PER_SLOT);
    while level <= shape.top_level() || busy {
        let deadline = shape.deadline_ms(level, clock.slot_ms());
        let mut batch = Vec::new();
        let mut is_quiet = false;
        if !busy {
            tokio::select! {
                input = inputs.next() => batch.push(input),
                () = clock.sleep_until(slot, deadline) => {}
                () = tokio::time::sleep(quiet_spell), if unverified => is_quiet = true,
            }
        }
        // What has arrived counts, even if this process is behind with reading it.
        batch.extend(inputs.drain());
        unverified = !is_quiet && (unverified || !batch.is_empty());
        if !busy && clock.until(slot, deadline).is_zero() {
            seats.aggregator.on_deadline(level);
            level += 1;
        }
        let gateway = gateway.clone();
        (seats, busy) = compute(move || {
            let busy = gateway.step(&mut seats, batch);
            if is_quiet {
                seats.aggregator.verify_ahead();
            }
            (seats, busy)
        })
        .await;
    }

    seats.tally.add_messages(inputs.take_tally());
    gateway
        .metrics
        .on_slot_done(&shape, clock.slot_ms(), &seats.tally);
    let own_bundles = seats.tally.own_bundles;
    let reports = seats.tally.reports;
    let [heard, late, unneeded, refused] = [
        Outcome::Heard,
        Outcome::Late,
        Outcome::Unneeded,
        Outcome::Refused,
    ]
    .map(|it| seats.tally.total(it));
    info!(gateway.log, "Slot done";
        "slot" => %slot, "own_bundles" => own_bundles, "heard" => heard, "late" => late,
        "unneeded" => unneeded, "refused" => refused, "reports" => reports);
}

impl Gateway {
    /// Makes the slot's key sums and opens its links.
    fn take_seats(&self, keyed: Arc<KeyedTree>) -> Seats {
        let directory = self.network.directory();
        let courier = (self.couriers)(keyed.tree().clone());
        let seats = Seats::new(keyed, self.network.peer_id(), &directory, courier);
        seats
            .destinations(&directory)
            .into_iter()
            .for_each(|to| self.network.connect(to.peer, to.address));
        seats
    }

    /// Asks shortly before each deadline, since a block may arrive at any time.
    async fn learn_known_votes(self: Arc<Self>, slot: Slot, shape: Shape) {
        let mut previous = self.clock.vote_deadline_ms();
        for deadline in
            (0..=shape.top_level()).map(|level| shape.deadline_ms(level, self.clock.slot_ms()))
        {
            self.clock
                .sleep_until(slot, previous.midpoint(deadline))
                .await;
            previous = deadline;
            match self.node.known_votes(slot).await {
                Ok(known) => _ = self.slots.deliver(slot, Input::Known(known)),
                Err(error) => {
                    debug!(self.log, "Could not fetch known votes"; "slot" => %slot, "error" => %error)
                }
            }
        }
    }

    /// True if seats sent something, so that the level above may now be ready.
    fn step(self: &Arc<Self>, seats: &mut Seats, inputs: Vec<Input>) -> bool {
        let directory = self.network.directory();
        let mut outbox = Outbox::default();
        let mut messages = Vec::new();
        for input in inputs {
            match input {
                Input::Selected(selected) => seats.on_selected(&selected),
                Input::OwnBundles(bundles) => {
                    seats.on_own_bundles(bundles, &directory, &mut outbox)
                }
                Input::Message(sender, message) => messages.push((sender, message)),
                Input::Known(known) => known
                    .into_iter()
                    .for_each(|data| seats.aggregator.know(data)),
            }
        }
        // Own votes leave before anything of the others is looked at.
        self.send(std::mem::take(&mut outbox), &mut *seats.courier, &directory);
        for (sender, message) in messages
            .into_iter()
            .filter(|(sender, _)| !self.network.is_banned(*sender))
        {
            let before = seats.tally.offences();
            seats.on_message(message);
            self.network.blame(sender, before, seats.tally.offences());
        }
        let busy = seats.poll(&directory, &mut outbox);
        let slot = seats.keyed.tree().slot();
        let at_ms = self.clock.ms_into(slot);
        for summary in &outbox.made {
            self.metrics
                .on_report(summary.level, at_ms as f64 / self.clock.slot_ms() as f64);
            self.sent
                .add(slot, api::ReportSummary { at_ms, ..*summary });
        }
        self.send(outbox, &mut *seats.courier, &directory);
        busy
    }

    fn send(self: &Arc<Self>, outbox: Outbox, courier: &mut dyn Courier, directory: &Directory) {
        let addressed = |(holder, message)| {
            directory
                .gateway_of(holder)
                .map(|to| (Some((to.peer, to.address)), message))
        };
        let for_gossip = |report: Report| {
            (
                None,
                TreeMessage {
                    slot: report.slot,
                    bundles: Vec::new(),
                    reports: vec![report],
                },
            )
        };
        for (to, message) in outbox
            .direct
            .into_values()
            .filter_map(addressed)
            .chain(outbox.top_level.into_iter().map(for_gossip))
        {
            for (message, not_before_ms) in courier.carry(message, to.map(|(peer, _)| peer)) {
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
    }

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
