//! One slot in the life of a gateway: the async shell around its seats.

use std::sync::Arc;
use std::time::Duration;

use environment::compute;
use network::{Directory, PeerId, SignedReport, Topic, TreeMessage};
use slog::{debug, info};
use ssz::Encode;
use tokio::sync::mpsc;
use tree::{Bundle, KeyedTree, Shape};
use types::{Slot, VoteData};

use crate::Gateway;
use crate::seats::{Outbox, Seats, Tally};

/// After this part of a slot without a message, the rest may never come, and checking begins.
const QUIET_SPELLS_PER_SLOT: u64 = 40;

pub(crate) enum Input {
    OwnBundles(Vec<Bundle>),
    Message(PeerId, TreeMessage),
    Known(Vec<VoteData>),
}

pub(crate) async fn run(gateway: Arc<Gateway>, keyed: Arc<KeyedTree>, mut inputs: mpsc::Receiver<Input>) {
    let (slot, shape, clock) = (keyed.tree().slot(), keyed.tree().shape().clone(), gateway.clock);
    let mut seats = compute({
        let gateway = gateway.clone();
        move || gateway.take_seats(keyed)
    })
    .await;
    tokio::spawn(gateway.clone().learn_known_votes(slot, shape.clone()));

    // The lowest level whose deadline is still ahead.
    let mut level = 0;
    // Whether seats have just sent, and whether messages have come since the last quiet spell.
    let (mut busy, mut unverified) = (false, false);
    let quiet_spell = Duration::from_millis(clock.slot_ms() / QUIET_SPELLS_PER_SLOT);
    while level <= shape.top_level() || busy {
        let deadline = shape.deadline_ms(level, clock.slot_ms());
        let (mut batch, mut is_quiet) = (Vec::new(), false);
        if !busy {
            tokio::select! {
                Some(input) = inputs.recv() => batch.push(input),
                () = clock.sleep_until(slot, deadline) => {}
                () = tokio::time::sleep(quiet_spell), if unverified => is_quiet = true,
            }
        }
        // What has arrived counts, even if this process is behind with reading it.
        batch.extend(std::iter::from_fn(|| inputs.try_recv().ok()));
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

    let Tally { own_bundles, heard, late, refused, reports } = seats.tally;
    info!(gateway.log, "Slot done";
        "slot" => %slot, "own_bundles" => own_bundles, "heard" => heard, "late" => late, "refused" => refused, "reports" => reports);
}

impl Gateway {
    /// Makes the slot's key sums and opens its links.
    fn take_seats(&self, keyed: Arc<KeyedTree>) -> Seats {
        let directory = self.network.directory();
        let seats = Seats::new(keyed, self.network.identity().peer_id(), &directory);
        seats.destinations(&directory).into_iter().for_each(|gateway| self.network.connect(gateway));
        seats
    }

    /// Asks shortly before each deadline, since a block may arrive at any time.
    async fn learn_known_votes(self: Arc<Self>, slot: Slot, shape: Shape) {
        let mut previous = self.clock.vote_deadline_ms();
        for deadline in (0..=shape.top_level()).map(|level| shape.deadline_ms(level, self.clock.slot_ms())) {
            self.clock.sleep_until(slot, previous.midpoint(deadline)).await;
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
    fn step(&self, seats: &mut Seats, inputs: Vec<Input>) -> bool {
        let (directory, mut outbox) = (self.network.directory(), Outbox::default());
        for input in inputs {
            match input {
                Input::OwnBundles(bundles) => seats.on_own_bundles(bundles, &directory, &mut outbox),
                Input::Message(sender, message) => seats.on_message(sender, message, &directory),
                Input::Known(known) => known.into_iter().for_each(|data| seats.aggregator.know(data)),
            }
        }
        // Own votes leave before any signature is checked.
        self.send(std::mem::take(&mut outbox), &directory);
        let busy = seats.poll(&directory, &mut outbox);
        self.send(outbox, &directory);
        busy
    }

    fn send(&self, outbox: Outbox, directory: &Directory) {
        for (holder, message) in outbox.direct.into_values() {
            if let Some(gateway) = directory.gateway_of(holder) {
                self.network.send_tree_message(gateway, message);
            }
        }
        for report in outbox.top_level {
            let signed =
                SignedReport::new(report, self.network.identity(), self.testnet.genesis_validators_root);
            self.network.publish(Topic::Report, signed.as_ssz_bytes());
        }
    }
}
