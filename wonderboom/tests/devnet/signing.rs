//! Messages that a test signs itself, with the devnet's public keys.

use bls::{Message, SecretKey};
use environment::Testnet;
use serde_json::{Value, json};
use tree_hash::TreeHash;
use types::*;

pub(crate) fn sign(signers: &[u64], object: &impl TreeHash, domain: Root) -> SignatureBytes {
    let keys: Vec<_> = signers.iter().copied().map(SecretKey::interop).collect();
    SecretKey::sum(&keys)
        .unwrap()
        .sign(&Message::new(compute_signing_root(object, domain)))
        .to_bytes()
}

/// Something for a pool, and the way to tell that a block has applied it.
pub(crate) struct Operation {
    pub(crate) route: &'static str,
    pub(crate) event: &'static str,
    pub(crate) body: Value,
    pub(crate) validator: u64,
    pub(crate) is_applied: fn(&Validator) -> bool,
}

pub(crate) fn exit(testnet: &Testnet, validator: u64) -> Operation {
    let message = VoluntaryExit {
        epoch: Epoch(0),
        validator_index: ValidatorIndex(validator),
    };
    let domain = compute_domain(
        DomainType::VoluntaryExit,
        testnet.config.capella_fork_version,
        testnet.genesis_validators_root,
    );
    let body = json!({"signature": sign(&[validator], &message, domain), "message": message});
    Operation {
        route: "/eth/v1/beacon/pool/voluntary_exits",
        event: "voluntary_exit",
        body,
        validator,
        is_applied: Validator::has_initiated_exit,
    }
}

pub(crate) fn bls_change(testnet: &Testnet, validator: u64) -> Operation {
    let from_bls_pubkey = SecretKey::interop(validator).public_key().to_bytes();
    let message = BlsToExecutionChange {
        validator_index: ValidatorIndex(validator),
        from_bls_pubkey,
        to_execution_address: Address::repeat_byte(9),
    };
    let domain = compute_domain(
        DomainType::BlsToExecutionChange,
        testnet.config.genesis_fork_version,
        testnet.genesis_validators_root,
    );
    let body = json!([{"signature": sign(&[validator], &message, domain), "message": message}]);
    let is_applied =
        |validator: &Validator| validator.withdrawal_address() == Address::repeat_byte(9);
    Operation {
        route: "/eth/v1/beacon/pool/bls_to_execution_changes",
        event: "bls_to_execution_change",
        body,
        validator,
        is_applied,
    }
}

pub(crate) fn proposer_slashing(testnet: &Testnet, validator: u64, slot: Slot) -> Operation {
    let [signed_header_1, signed_header_2] = [1, 2].map(|byte| {
        let message = BeaconBlockHeader {
            slot,
            proposer_index: ValidatorIndex(validator),
            body_root: Root::repeat_byte(byte),
            ..Default::default()
        };
        SignedBeaconBlockHeader {
            message,
            signature: sign(
                &[validator],
                &message,
                testnet.domain(DomainType::BeaconProposer, slot),
            ),
        }
    });
    let body = json!(ProposerSlashing {
        signed_header_1,
        signed_header_2
    });
    Operation {
        route: "/eth/v1/beacon/pool/proposer_slashings",
        event: "proposer_slashing",
        body,
        validator,
        is_applied: |it| it.slashed,
    }
}

fn attestation(testnet: &Testnet, validator: u64, data: AttestationData) -> Value {
    let signature = sign(
        &[validator],
        &data,
        testnet.domain(DomainType::BeaconAttester, Slot(0)),
    );
    json!({"attesting_indices": [ValidatorIndex(validator)], "data": data, "signature": signature})
}

pub(crate) fn attester_slashing(testnet: &Testnet, validator: u64) -> Operation {
    let [first, second] = [1, 2].map(|byte| {
        attestation(
            testnet,
            validator,
            AttestationData {
                beacon_block_root: Root::repeat_byte(byte),
                ..Default::default()
            },
        )
    });
    let body = json!({"attestation_1": first, "attestation_2": second});
    Operation {
        route: "/eth/v2/beacon/pool/attester_slashings",
        event: "attester_slashing",
        body,
        validator,
        is_applied: |it| it.slashed,
    }
}

fn vote(testnet: &Testnet, validator: u64, slot: Slot, head: u8) -> VoteAggregate {
    let data = VoteData {
        target: SlotCheckpoint {
            slot,
            root: Root::repeat_byte(head),
        },
        ..Default::default()
    };
    let participants =
        bitmap::roaring::encode_bitmap(&BitSet::from_members(0, [validator as usize]))
            .try_into()
            .unwrap();
    VoteAggregate {
        data,
        encoding: 0,
        participants,
        signature: sign(&[validator], &data, testnet.domain(DomainType::Vote, slot)),
    }
}

pub(crate) fn vote_slashing(testnet: &Testnet, validator: u64, slot: Slot) -> Operation {
    let body = json!(VoteSlashing {
        vote_1: vote(testnet, validator, slot, 1),
        vote_2: vote(testnet, validator, slot, 2)
    });
    Operation {
        route: "/wonderboom/v1/pool/vote_slashings",
        event: "vote_slashing",
        body,
        validator,
        is_applied: |it| it.slashed,
    }
}

/// A vote from slot 0 to `slot`, around an attestation from epoch 1 to epoch 2.
pub(crate) fn cross_fork_slashing(testnet: &Testnet, validator: u64, slot: Slot) -> Operation {
    let [source, target] = [1, 2].map(|epoch| Checkpoint {
        epoch: Epoch(epoch),
        root: Root::ZERO,
    });
    let attestation = attestation(
        testnet,
        validator,
        AttestationData {
            source,
            target,
            ..Default::default()
        },
    );
    let body = json!({"vote": vote(testnet, validator, slot, 1), "attestation": attestation});
    Operation {
        route: "/wonderboom/v1/pool/cross_fork_slashings",
        event: "cross_fork_slashing",
        body,
        validator,
        is_applied: |it| it.slashed,
    }
}
