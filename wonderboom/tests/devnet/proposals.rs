//! Blocks that a test has a node produce, and signs and posts itself.

use std::io::{BufRead, BufReader};

use environment::Testnet;
use serde_json::Value;
use ssz::Encode;
use types::{BeaconBlock, DomainType, Minimal, SignedBeaconBlock};

use crate::harness::*;
use crate::signing::sign;

/// The unsigned block of the next slot, once that slot has begun.
pub(crate) fn produce(url: &str, testnet: &Testnet) -> BeaconBlock<Minimal> {
    wait_for("a block", || {
        let slot = testnet.clock().now().saturating_add(1);
        let epoch = slot.epoch::<Minimal>();
        let duties = fetch(&format!("{url}/eth/v1/validator/duties/proposer/{epoch}"))?;
        let proposer = number(&duties[slot.0 as usize % 8]["validator_index"]);
        let reveal = sign(
            &[proposer],
            &epoch,
            testnet.domain(DomainType::Randao, slot),
        );
        let data = fetch(&format!(
            "{url}/eth/v3/validator/blocks/{slot}?randao_reveal={reveal}"
        ))?;
        Some(serde_json::from_value(data.get("block").unwrap_or(&data).clone()).unwrap())
    })
}

/// Signs and posts a block. Returns the status and the body of the answer.
pub(crate) fn publish(
    url: &str,
    testnet: &Testnet,
    block: &BeaconBlock<Minimal>,
    query: &str,
) -> (u16, Value) {
    let domain = testnet.domain(DomainType::BeaconProposer, block.slot);
    let signed = SignedBeaconBlock {
        signature: sign(&[block.proposer_index.0], block, domain),
        message: block.clone(),
    };
    answer(
        client()
            .post(format!("{url}/eth/v2/beacon/blocks?{query}"))
            .header("content-type", "application/octet-stream")
            .body(signed.as_ssz_bytes()),
    )
}

/// Subscribes now, and gives the data of each event on these topics.
pub(crate) fn events(url: &str, topics: &str) -> impl Iterator<Item = Value> + use<> {
    let request = client().get(format!("{url}/eth/v1/events?topics={topics}"));
    let stream = request.send().unwrap().error_for_status().unwrap();
    BufReader::new(stream).lines().filter_map(|line| {
        Some(serde_json::from_str(line.unwrap().strip_prefix("data: ")?).unwrap())
    })
}
