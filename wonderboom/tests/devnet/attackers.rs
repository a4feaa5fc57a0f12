//! Peers that try to keep a beacon node busy, or waiting.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use environment::{SlotClock, Testnet};
use network::{Event, Network, Role, Status, Topic};
use ssz::Encode;
use tokio::sync::mpsc::Receiver;
use types::*;

use crate::peer::{join, record};
use crate::signing::sign;

/// How many messages the network has taken from an attacker, or how many requests it has been sent.
pub(crate) type Count = Arc<AtomicU64>;

/// Fails if no peer has subscribed within a few seconds, as when all have banned the sender.
pub(crate) async fn publish(peer: &Network, topic: Topic, bytes: Vec<u8>) -> bool {
    for _ in 0..200 {
        if peer.try_publish(topic, bytes.clone()).await.is_ok() {
            return true;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    false
}

pub(crate) fn seal<P: Preset>(testnet: &Testnet, message: BeaconBlock<P>) -> SignedBeaconBlock<P> {
    let domain = testnet.domain(DomainType::BeaconProposer, message.slot);
    SignedBeaconBlock {
        signature: sign(&[message.proposer_index.0], &message, domain),
        message,
    }
}

fn bare_block<P: Preset>(
    slot: Slot,
    proposer: u64,
    parent_root: Root,
    variant: u64,
) -> BeaconBlock<P> {
    let body = BeaconBlockBody {
        wonderboom: Some(WonderboomBody::default()),
        ..Default::default()
    };
    let state_root = Root::left_padding_from(&variant.to_be_bytes());
    BeaconBlock {
        slot,
        proposer_index: ValidatorIndex(proposer),
        parent_root,
        state_root,
        body,
    }
}

/// Takes requests for blocks and never answers.
pub(crate) async fn stay_silent(mut events: Receiver<Event>, requests: Count) {
    let mut unanswered = Vec::new();
    while let Some(event) = events.recv().await {
        if let Event::Request { responder, .. } = event {
            requests.fetch_add(1, Ordering::Relaxed);
            unanswered.push(responder);
        }
    }
}

/// A peer with no key. It claims a head that nobody has, and sends blocks with unknown parents.
pub(crate) async fn flood_orphans<P: Preset>(
    testnet: Testnet,
    ip: [u8; 4],
    victims: Vec<SocketAddr>,
    requests: Count,
) {
    let (peer, events) = join(&testnet, Role::BeaconNode, ip, 0, &victims);
    tokio::spawn(stay_silent(events, requests));
    for number in u64::from(u32::from_be_bytes(ip)) << 32.. {
        let slot = testnet.clock().now();
        let root = Root::left_padding_from(&number.to_be_bytes());
        peer.set_status(Status {
            head_root: root,
            head_slot: slot,
            ..Status::default()
        });
        let block = SignedBeaconBlock::<P> {
            message: bare_block(slot, 1 << 40, root, 0),
            signature: SignatureBytes::ZERO,
        };
        peer.publish(Topic::Block, block.as_ssz_bytes());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A validator that is not the proposer sends 64 blocks on `parent`.
pub(crate) async fn impersonate<P: Preset>(
    peer: &Network,
    testnet: &Testnet,
    validator: u64,
    parent: Root,
) -> u64 {
    let slot = testnet.clock().now();
    let mut sent = 0;
    let blocks =
        (0..64).map(|variant| seal::<P>(testnet, bare_block(slot, validator, parent, variant)));
    for (number, block) in blocks.collect::<Vec<_>>().into_iter().enumerate() {
        if number == 0 {
            sent += u64::from(publish(peer, Topic::Block, block.as_ssz_bytes()).await);
        } else {
            sent += u64::from(
                peer.try_publish(Topic::Block, block.as_ssz_bytes())
                    .await
                    .is_ok(),
            );
        }
    }
    sent
}

/// The proposer's other version of `block`, with forged evidence against all `validators`.
pub(crate) fn costly_twin<P: Preset>(
    testnet: &Testnet,
    block: &SignedBeaconBlock<P>,
    validators: usize,
) -> SignedBeaconBlock<P> {
    let vote = |head| {
        let target = SlotCheckpoint {
            slot: block.message.slot,
            root: Root::repeat_byte(head),
        };
        let everyone = (
            bitmap::Encoding::Signers,
            bitmap::roaring::encode_bitmap(&BitSet::full(validators)),
        );
        VoteAggregate::new(
            VoteData {
                target,
                ..Default::default()
            },
            everyone,
            block.signature,
        )
        .unwrap()
    };
    let mut message = block.message.clone();
    message.body.wonderboom.as_mut().unwrap().vote_slashings = vec![VoteSlashing {
        vote_1: vote(1),
        vote_2: vote(2),
    }]
    .try_into()
    .unwrap();
    seal(testnet, message)
}

/// Names `block` as its head, and sends it to whoever asks.
pub(crate) async fn offer<P: Preset>(
    peer: Network,
    mut events: Receiver<Event>,
    block: SignedBeaconBlock<P>,
) {
    let head_slot = block.message.slot;
    let head_root = tree_hash::TreeHash::tree_hash_root(&block.message);
    peer.set_status(Status {
        head_root,
        head_slot,
        ..Status::default()
    });
    while let Some(event) = events.recv().await {
        if let Event::Request { responder, .. } = event {
            responder.respond([(head_slot, block.as_ssz_bytes())]);
        }
    }
}

/// One validator signs as many true records as a peer may send.
pub(crate) async fn flood_records(
    testnet: Testnet,
    ip: [u8; 4],
    victims: Vec<SocketAddr>,
    validator: u64,
    sent: Count,
) {
    let (gateway, _events) = join(&testnet, Role::Gateway, ip, 0, &victims);
    let mut turns =
        tokio::time::interval(Duration::from_millis(testnet.config.slot_duration_ms) / 250);
    turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut last = 0;
    loop {
        turns.tick().await;
        if std::mem::replace(&mut last, SlotClock::unix_ms()) == last {
            continue;
        }
        let (message, signature) = record(&testnet, &gateway, &[validator]);
        let signed = gateway
            .identity()
            .endorse(message, signature, testnet.record_domain());
        if gateway
            .try_publish(Topic::Record, signed.as_ssz_bytes())
            .await
            .is_ok()
        {
            sent.fetch_add(1, Ordering::Relaxed);
        }
    }
}
