//! The message of the `vote_report` topic.

use gossip_validation::compute_report_message;
use ssz_derive::{Decode, Encode};
use tree::Report;
use types::{GatewaySignature, Root};

use crate::identity::Identity;

/// A top-level report. It is signed because gossip does not authenticate a message's origin.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct SignedReport {
    /// The report of a top-level committee's seats.
    pub report: Report,
    /// By the key in the gateway record of the seats' holders.
    pub signature: GatewaySignature,
}

impl SignedReport {
    /// Signs a report as the gateway that has this identity.
    pub fn new(report: Report, identity: &Identity, genesis_validators_root: Root) -> Self {
        let signature = identity.sign(&compute_report_message(genesis_validators_root, &report));
        Self { report, signature }
    }
}
