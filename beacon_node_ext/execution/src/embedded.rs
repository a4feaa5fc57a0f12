//! The embedded execution layer. It has no EVM and no accounts: it makes payloads without
//! transactions, and accepts only those.
//!
//! Block hashes are the real Keccak hashes of Prague headers, so every field of a payload is
//! committed to. Withdrawals are listed and hashed, but credited to no one.

use alloy_consensus::proofs::calculate_withdrawals_root;
use alloy_consensus::{EMPTY_OMMER_ROOT_HASH, EMPTY_ROOT_HASH, Header};
use alloy_eips::eip1559::{BaseFeeParams, INITIAL_BASE_FEE, calc_next_block_base_fee};
use alloy_eips::eip7685::EMPTY_REQUESTS_HASH;
use types::{
    BeaconBlock, ExecutionPayload, ExecutionPayloadHeader, ExecutionRequests, Preset, Root, U256,
};

use crate::PayloadAttributes;
use crate::wire::withdrawals_to_wire;

const GAS_LIMIT: u64 = 60_000_000;

/// Why a payload is invalid.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PayloadError {
    #[error("the block has blobs, which are not supported")]
    Blobs,
    #[error(
        "the payload has transactions or requests, which the embedded execution layer cannot run"
    )]
    NotEmpty,
    #[error("the payload's block hash is {claimed}, but an empty payload here has {expected}")]
    WrongBlockHash { claimed: Root, expected: Root },
    #[error("the payload's fields do not match its block hash")]
    WrongFields,
    #[error("the execution client finds the payload invalid: {0}")]
    Invalid(String),
}

/// The header that a genesis state starts from.
pub fn genesis_header<P: Preset>(timestamp: u64) -> ExecutionPayloadHeader {
    let payload = ExecutionPayload::<P> {
        timestamp,
        state_root: EMPTY_ROOT_HASH,
        gas_limit: GAS_LIMIT,
        ..ExecutionPayload::default()
    };
    seal(payload, INITIAL_BASE_FEE, Root::ZERO).header()
}

/// Builds the empty payload that follows `parent`.
pub fn build_payload<P: Preset>(
    parent: &ExecutionPayloadHeader,
    attributes: PayloadAttributes<P>,
) -> ExecutionPayload<P> {
    let PayloadAttributes {
        timestamp,
        prev_randao,
        fee_recipient,
        withdrawals,
        parent_beacon_block_root,
    } = attributes;
    let payload = ExecutionPayload {
        parent_hash: parent.block_hash,
        block_number: parent.block_number.saturating_add(1),
        state_root: parent.state_root,
        gas_limit: parent.gas_limit,
        timestamp,
        prev_randao,
        fee_recipient,
        withdrawals,
        ..ExecutionPayload::default()
    };
    let parent_fee = parent.base_fee_per_gas.saturating_to();
    let base_fee = calc_next_block_base_fee(
        parent.gas_used,
        parent.gas_limit,
        parent_fee,
        BaseFeeParams::ethereum(),
    );
    seal(payload, base_fee, parent_beacon_block_root)
}

/// Accepts the block's payload only if it is the empty one that follows `parent`.
pub(crate) fn check_payload<P: Preset>(
    parent: &ExecutionPayloadHeader,
    block: &BeaconBlock<P>,
) -> Result<(), PayloadError> {
    let body = &block.body;
    let payload = &block.body.execution_payload;
    if !body.blob_kzg_commitments.is_empty() {
        return Err(PayloadError::Blobs);
    }
    if !payload.transactions.is_empty() || body.execution_requests != ExecutionRequests::default() {
        return Err(PayloadError::NotEmpty);
    }
    let attributes = PayloadAttributes {
        timestamp: payload.timestamp,
        prev_randao: payload.prev_randao,
        fee_recipient: payload.fee_recipient,
        withdrawals: payload.withdrawals.clone(),
        parent_beacon_block_root: block.parent_root,
    };
    match build_payload(parent, attributes) {
        expected if expected == *payload => Ok(()),
        expected if expected.block_hash == payload.block_hash => Err(PayloadError::WrongFields),
        expected => Err(PayloadError::WrongBlockHash {
            claimed: payload.block_hash,
            expected: expected.block_hash,
        }),
    }
}

/// Fills in the receipts root, the base fee and the block hash.
fn seal<P: Preset>(
    mut payload: ExecutionPayload<P>,
    base_fee: u64,
    parent_beacon_block_root: Root,
) -> ExecutionPayload<P> {
    let header = Header {
        parent_hash: payload.parent_hash,
        ommers_hash: EMPTY_OMMER_ROOT_HASH,
        beneficiary: payload.fee_recipient,
        state_root: payload.state_root,
        transactions_root: EMPTY_ROOT_HASH,
        receipts_root: EMPTY_ROOT_HASH,
        number: payload.block_number,
        gas_limit: payload.gas_limit,
        timestamp: payload.timestamp,
        mix_hash: payload.prev_randao,
        base_fee_per_gas: Some(base_fee),
        withdrawals_root: Some(calculate_withdrawals_root(&withdrawals_to_wire(
            &payload.withdrawals,
        ))),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: Some(parent_beacon_block_root),
        requests_hash: Some(EMPTY_REQUESTS_HASH),
        ..Header::default()
    };
    payload.receipts_root = header.receipts_root;
    payload.base_fee_per_gas = U256::from(base_fee);
    payload.block_hash = header.hash_slow();
    payload
}

#[cfg(test)]
mod tests {
    use types::{Address, Minimal};

    use super::*;

    fn check(change: impl FnOnce(&mut BeaconBlock<Minimal>)) -> Result<(), PayloadError> {
        let parent = genesis_header::<Minimal>(100);
        let mut block = BeaconBlock::default();
        let attributes = PayloadAttributes {
            timestamp: 106,
            prev_randao: Root::repeat_byte(1),
            fee_recipient: Address::ZERO,
            withdrawals: Default::default(),
            parent_beacon_block_root: block.parent_root,
        };
        block.body.execution_payload = build_payload(&parent, attributes);
        change(&mut block);
        check_payload(&parent, &block)
    }

    #[test]
    fn an_empty_block_lowers_the_base_fee_by_an_eighth() {
        let checked = check(|block| {
            let payload = &block.body.execution_payload;
            assert_eq!(
                (payload.block_number, payload.base_fee_per_gas),
                (1, U256::from(875_000_000))
            );
        });
        assert_eq!(checked, Ok(()));
    }

    #[test]
    fn anything_but_the_empty_payload_is_refused() {
        assert_eq!(
            check(|block| block
                .body
                .blob_kzg_commitments
                .push(Default::default())
                .unwrap()),
            Err(PayloadError::Blobs)
        );
        let with_transaction = check(|block| {
            block
                .body
                .execution_payload
                .transactions
                .push(Default::default())
                .unwrap()
        });
        assert_eq!(with_transaction, Err(PayloadError::NotEmpty));
        assert_eq!(
            check(|block| block.body.execution_payload.gas_used = 1),
            Err(PayloadError::WrongFields)
        );
        for change in [
            |block: &mut BeaconBlock<_>| block.parent_root.0[0] = 1,
            |block: &mut BeaconBlock<_>| block.body.execution_payload.timestamp = 1,
        ] {
            assert!(matches!(
                check(change),
                Err(PayloadError::WrongBlockHash { .. })
            ));
        }
    }
}
