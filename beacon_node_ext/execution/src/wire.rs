//! Conversions between the consensus containers and the Engine API's.

use alloy_eips::eip4895;
use alloy_primitives::Bytes;
use alloy_rpc_types_engine::{
    self as engine, ExecutionPayloadV1, ExecutionPayloadV2, ExecutionPayloadV3, PayloadStatusEnum,
};
use ssz::{Decode, Encode};
use types::{ExecutionPayload, ExecutionRequests, Length, Preset, ValidatorIndex, Withdrawal};

use crate::{EngineError, ForkchoiceState, PayloadAttributes, PayloadError, PayloadStatus};

pub(crate) fn withdrawals_to_wire(withdrawals: &[Withdrawal]) -> Vec<eip4895::Withdrawal> {
    let convert = |it: &Withdrawal| eip4895::Withdrawal {
        index: it.index,
        validator_index: it.validator_index.0,
        address: it.address,
        amount: it.amount,
    };
    withdrawals.iter().map(convert).collect()
}

/// The fields that have one name and type on both sides, and then the rest.
macro_rules! payload {
    ($type:ident from $from:ident { $($rest:tt)* }) => {
        $type {
            parent_hash: $from.parent_hash,
            fee_recipient: $from.fee_recipient,
            state_root: $from.state_root,
            receipts_root: $from.receipts_root,
            logs_bloom: $from.logs_bloom.0.into(),
            prev_randao: $from.prev_randao,
            block_number: $from.block_number,
            gas_limit: $from.gas_limit,
            gas_used: $from.gas_used,
            timestamp: $from.timestamp,
            base_fee_per_gas: $from.base_fee_per_gas,
            block_hash: $from.block_hash,
            $($rest)*
        }
    };
}

pub(crate) fn payload_to_wire<P: Preset>(payload: &ExecutionPayload<P>) -> ExecutionPayloadV3 {
    let transactions = payload.transactions.iter();
    let v1 = payload!(ExecutionPayloadV1 from payload {
        extra_data: payload.extra_data.to_vec().into(),
        transactions: transactions.map(|transaction| transaction.to_vec().into()).collect(),
    });
    ExecutionPayloadV3 {
        payload_inner: ExecutionPayloadV2 {
            payload_inner: v1,
            withdrawals: withdrawals_to_wire(&payload.withdrawals),
        },
        blob_gas_used: payload.blob_gas_used,
        excess_blob_gas: payload.excess_blob_gas,
    }
}

fn bounded<T, N: Length>(
    what: &str,
    items: Vec<T>,
) -> Result<ssz_types::VariableList<T, N>, EngineError> {
    ssz_types::VariableList::new(items)
        .map_err(|_| EngineError::Malformed(format!("the payload has too much {what}")))
}

pub(crate) fn payload_from_wire<P: Preset>(
    v3: ExecutionPayloadV3,
) -> Result<ExecutionPayload<P>, EngineError> {
    let ExecutionPayloadV2 {
        payload_inner: v1,
        withdrawals,
    } = v3.payload_inner;
    let withdrawals = withdrawals.into_iter().map(|it| Withdrawal {
        index: it.index,
        validator_index: ValidatorIndex(it.validator_index),
        address: it.address,
        amount: it.amount,
    });
    let transactions = v1
        .transactions
        .iter()
        .map(|bytes| bounded("in a transaction", bytes.to_vec()));
    Ok(payload!(ExecutionPayload from v1 {
        extra_data: bounded("extra data", v1.extra_data.to_vec())?,
        transactions: bounded("in transactions", transactions.collect::<Result<_, _>>()?)?,
        withdrawals: bounded("in withdrawals", withdrawals.collect())?,
        blob_gas_used: v3.blob_gas_used,
        excess_blob_gas: v3.excess_blob_gas,
    }))
}

/// EIP-7685: each list that is not empty, after its type.
pub(crate) fn requests_to_wire(requests: &ExecutionRequests) -> Vec<Bytes> {
    let lists = [
        requests.deposits.as_ssz_bytes(),
        requests.withdrawals.as_ssz_bytes(),
        requests.consolidations.as_ssz_bytes(),
    ];
    let typed = (0u8..).zip(lists).filter(|(_, list)| !list.is_empty());
    typed
        .map(|(kind, list)| [&[kind], list.as_slice()].concat().into())
        .collect()
}

pub(crate) fn requests_from_wire(lists: &[Bytes]) -> Result<ExecutionRequests, EngineError> {
    let mut requests = ExecutionRequests::default();
    let read = |list: &Bytes| match list.split_first()? {
        (0, list) => Decode::from_ssz_bytes(list)
            .ok()
            .map(|list| requests.deposits = list),
        (1, list) => Decode::from_ssz_bytes(list)
            .ok()
            .map(|list| requests.withdrawals = list),
        (2, list) => Decode::from_ssz_bytes(list)
            .ok()
            .map(|list| requests.consolidations = list),
        _ => None,
    };
    let is_ordered = lists.is_sorted_by(|a, b| a.first() < b.first());
    let all_read = lists.iter().map(read).all(|read| read.is_some());
    if is_ordered && all_read {
        Ok(requests)
    } else {
        Err(EngineError::Malformed(
            "its execution requests cannot be read".into(),
        ))
    }
}

impl<P: Preset> From<&PayloadAttributes<P>> for engine::PayloadAttributes {
    fn from(attributes: &PayloadAttributes<P>) -> Self {
        Self {
            timestamp: attributes.timestamp,
            prev_randao: attributes.prev_randao,
            suggested_fee_recipient: attributes.fee_recipient,
            withdrawals: Some(withdrawals_to_wire(&attributes.withdrawals)),
            parent_beacon_block_root: Some(attributes.parent_beacon_block_root),
            ..Self::default()
        }
    }
}

impl From<ForkchoiceState> for engine::ForkchoiceState {
    fn from(
        ForkchoiceState {
            head,
            safe,
            finalized,
        }: ForkchoiceState,
    ) -> Self {
        Self {
            head_block_hash: head,
            safe_block_hash: safe,
            finalized_block_hash: finalized,
        }
    }
}

impl From<engine::PayloadStatus> for PayloadStatus {
    fn from(answer: engine::PayloadStatus) -> Self {
        match answer.status {
            PayloadStatusEnum::Valid => Self::Valid,
            PayloadStatusEnum::Syncing | PayloadStatusEnum::Accepted => Self::Unverified,
            PayloadStatusEnum::Invalid { validation_error } => Self::Invalid {
                error: PayloadError::Invalid(validation_error),
                latest_valid: answer.latest_valid_hash,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_typed_lists_in_order() {
        let withdrawal = [&[1][..], &[0xaa; 20], &[0xbb; 48], &5u64.to_le_bytes()].concat();
        let withdrawal = Bytes::from(withdrawal);
        let consolidation = Bytes::from([&[2][..], &[0xcc; 116]].concat());
        let both = [withdrawal.clone(), consolidation.clone()];
        let requests = requests_from_wire(&both).unwrap();
        assert_eq!(
            (
                requests.deposits.len(),
                requests.withdrawals[0].amount,
                requests.consolidations.len()
            ),
            (0, 5, 1)
        );
        assert_eq!(requests_to_wire(&requests), both);
        for bad in [
            vec![consolidation, withdrawal.clone()],
            vec![withdrawal.slice(..40)],
            vec![Bytes::from([3, 0])],
            vec![Bytes::new()],
        ] {
            assert!(requests_from_wire(&bad).is_err(), "{bad:?}");
        }
    }
}
