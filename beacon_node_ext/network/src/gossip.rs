//! Gossipsub's topics and settings.

use std::time::Duration;

use anyhow::{Result, anyhow};
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use libp2p::PeerId;
use libp2p::gossipsub::{
    self, IdentTopic, MessageAcceptance, MessageAuthenticity, MessageId, ValidationMode,
};
use tree_hash::TreeHash;
use types::{ForkData, Version};

use crate::codec::MAX_MESSAGE_BYTES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    Block,
    Report,
    Record,
    RegionChange,
}

impl Topic {
    pub(crate) fn on(self, testnet: &Testnet) -> IdentTopic {
        let name = match self {
            Self::Block => "beacon_block",
            Self::Report => "vote_report",
            Self::Record => "gateway_record",
            Self::RegionChange => "region_change",
        };
        let (current_version, genesis_validators_root) =
            (testnet.config.wonderboom_fork_version, testnet.genesis_validators_root);
        let [a, b, c, d, ..] = ForkData { current_version, genesis_validators_root }.tree_hash_root().0;
        IdentTopic::new(format!("/eth2/{:x}/{name}/ssz_snappy", Version::new([a, b, c, d])))
    }
}

/// Names a gossip message, which is not passed on until it is given a [`Verdict`].
#[derive(Debug)]
pub struct Ticket {
    pub(crate) id: MessageId,
    /// The neighbour that the message came from, who need not be its author.
    pub peer: PeerId,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    /// Not to be passed on, though an honest peer could have sent it.
    Ignore,
    Reject,
}

impl From<Verdict> for MessageAcceptance {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Accept => Self::Accept,
            Verdict::Ignore => Self::Ignore,
            Verdict::Reject => Self::Reject,
        }
    }
}

pub(crate) fn behaviour() -> Result<gossipsub::Behaviour> {
    let by_content = |message: &gossipsub::Message| {
        MessageId::new(&hash_fixed(&[message.topic.as_str().as_bytes(), &message.data].concat())[..20])
    };
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(by_content)
        .max_transmit_size(MAX_MESSAGE_BYTES)
        .heartbeat_interval(Duration::from_millis(700))
        // Sending to every peer at once would show each of them who the author is.
        .flood_publish(false)
        .build()?;
    gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config).map_err(|error| anyhow!(error))
}
