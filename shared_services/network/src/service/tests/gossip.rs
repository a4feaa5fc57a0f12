//! Topics around the fork, subnets, and messages that are validated late.

use std::collections::HashSet;

use ssz::Encode;
use types::{
    AttestationData, BeaconBlock, Epoch, SignatureBytes, SignedBeaconBlock, SingleAttestation,
    ValidatorIndex,
};

use super::*;
use crate::requests::Metadata;

/// A network that forks at slot 16, and is now in `slot`.
fn forking_testnet(slot: u64) -> Testnet {
    let mut config = Config::devnet(PresetName::Minimal);
    config.slot_duration_ms = ENDLESS_SLOT_MS;
    config.wonderboom_fork_epoch = Epoch(2);
    let genesis = BeaconState::<Minimal> {
        genesis_time: (SlotClock::unix_ms() - slot * ENDLESS_SLOT_MS) / 1000,
        ..Default::default()
    };
    Testnet::create(tempfile::tempdir().unwrap().path(), &config, &genesis).unwrap()
}

#[tokio::test]
async fn an_attestation_of_fulus_last_slot_is_published_after_the_fork() {
    let testnet = forking_testnet(16);
    let (node, mut events) = start(&testnet);
    let (peer, _events) = start(&testnet);
    peer.join(&node).await;
    let attestation = SingleAttestation {
        committee_index: 0,
        attester_index: ValidatorIndex(0),
        data: AttestationData {
            slot: Slot(15),
            ..Default::default()
        },
        signature: SignatureBytes::ZERO,
    };
    let bytes = attestation.as_ssz_bytes();
    until("a subscriber", async || {
        let published = peer.try_publish(Topic::Attestation(7), bytes.clone());
        published.await.is_ok()
    })
    .await;
    assert_eq!(next_gossip(&mut events).await.0, bytes);
}

#[tokio::test]
async fn a_block_past_the_fork_on_fulus_topic_is_ignored_without_a_penalty() {
    let testnet = forking_testnet(16);
    let (node, mut events) = start(&testnet);
    let (peer, _events) = start(&testnet);
    peer.join(&node).await;
    let name = Topic::Block.name_in(&testnet, Epoch(1)).to_string();
    let block = |slot| {
        let block = SignedBeaconBlock::<Minimal> {
            message: BeaconBlock {
                slot: Slot(slot),
                ..Default::default()
            },
            signature: SignatureBytes::ZERO,
        };
        block.as_ssz_bytes()
    };
    let rpcs = [16, 17, 18, 19, 20, 21, 15].map(|slot| {
        let data = field(2, &compress(&block(slot)).unwrap());
        field(2, &[data, field(4, name.as_bytes())].concat())
    });
    peer.send_rpcs(&node, &rpcs).await;
    assert_eq!(next_gossip(&mut events).await.0, block(15));
    assert!(!node.is_banned(peer.peer_id()));
    assert!(node.score_of(&peer).await >= 0.0);
}

#[tokio::test]
async fn the_advertised_subnets_are_those_that_are_followed() {
    for (slot, attestation_subnets) in [(0, 64), (15, 64), (16, 0), (32, 0)] {
        let (node, _events) = start(&forking_testnet(slot));
        let followed: HashSet<TopicHash> = node
            .inspect(|gossip| gossip.topics().cloned().collect())
            .await;
        let metadata = Metadata::local(&node.0.globals);
        let count = |bits: &[u8], topic: fn(u64) -> Topic| {
            let advertised = (0..8 * bits.len()).filter(|subnet| {
                let is_set = bits[subnet / 8] >> (subnet % 8) & 1 == 1;
                let name = node.name_of(topic(*subnet as u64));
                assert_eq!(is_set, followed.contains(&name), "{name} in slot {slot}");
                is_set
            });
            advertised.count()
        };
        assert_eq!(
            count(metadata.attnets.as_slice(), Topic::Attestation),
            attestation_subnets
        );
        assert_eq!(count(metadata.syncnets.as_slice(), Topic::SyncMessage), 4);
    }
}

#[tokio::test]
async fn a_message_that_is_accepted_most_of_a_slot_later_is_forwarded() {
    let testnet = testnet(6000);
    let (relay, mut relay_events) = start(&testnet);
    let (sender, _events) = start(&testnet);
    let (receiver, mut events) = start(&testnet);
    sender.join(&relay).await;
    receiver.join(&relay).await;
    until("a mesh", async || {
        relay.meshes_with(&receiver).await && sender.meshes_with(&relay).await
    })
    .await;
    sender.publish(Topic::Block, b"late".into());
    let (_, id) = next_gossip(&mut relay_events).await;
    // The delay is what is tested: it is longer than the spec's six heartbeats.
    tokio::time::sleep(Duration::from_secs(5)).await;
    relay.report_validation_result(id, MessageAcceptance::Accept);
    assert_eq!(next_gossip(&mut events).await.0, b"late");
}
