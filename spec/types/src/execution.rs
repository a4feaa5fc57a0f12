//! What the execution layer puts in a block.

use serde_utils::{quoted_u64, quoted_u256};
use ssz_types::VariableList;
use ssz_types::serde_utils::{hex_var_list, list_of_hex_var_list};
use tree_hash::TreeHash;
use typenum::{U2, U16, U32, U8192, U1048576, U1073741824};

use crate::{Address, Gwei, Preset, PublicKeyBytes, Root, SignatureBytes, U256, ValidatorIndex};

/// An encoded transaction, which the consensus layer does not read.
pub type Transaction = VariableList<u8, U1073741824>;
/// The Bloom filter of an execution block's logs.
pub type LogsBloom = alloy_primitives::FixedBytes<256>;

/// A payload and its header differ only in how they hold the transactions and withdrawals.
macro_rules! payload_and_header {
    ($($(#[$meta:meta])* $field:ident: $type:ty,)*) => {
        containers! {
            /// The execution block in a beacon block.
            #[derive(Default)]
            pub struct ExecutionPayload<P> {
                $($(#[$meta])* $field: $type,)*
                #[serde(with = "list_of_hex_var_list")]
                transactions: VariableList<Transaction, U1048576>,
                withdrawals: VariableList<Withdrawal, P::MaxWithdrawalsPerPayload>,
                #[serde(with = "quoted_u64")]
                blob_gas_used: u64,
                #[serde(with = "quoted_u64")]
                excess_blob_gas: u64,
            }

            /// A payload with roots in place of its transactions and withdrawals, as the state
            /// keeps it.
            #[derive(Default)]
            pub struct ExecutionPayloadHeader {
                $($(#[$meta])* $field: $type,)*
                transactions_root: Root,
                withdrawals_root: Root,
                #[serde(with = "quoted_u64")]
                blob_gas_used: u64,
                #[serde(with = "quoted_u64")]
                excess_blob_gas: u64,
            }
        }

        impl<P: Preset> ExecutionPayload<P> {
            /// The payload's header. This hashes the transactions.
            pub fn header(&self) -> ExecutionPayloadHeader {
                ExecutionPayloadHeader {
                    $($field: self.$field.clone(),)*
                    transactions_root: self.transactions.tree_hash_root(),
                    withdrawals_root: self.withdrawals.tree_hash_root(),
                    blob_gas_used: self.blob_gas_used,
                    excess_blob_gas: self.excess_blob_gas,
                }
            }
        }
    };
}

payload_and_header! {
    parent_hash: Root,
    fee_recipient: Address,
    state_root: Root,
    receipts_root: Root,
    logs_bloom: LogsBloom,
    prev_randao: Root,
    #[serde(with = "quoted_u64")]
    block_number: u64,
    #[serde(with = "quoted_u64")]
    gas_limit: u64,
    #[serde(with = "quoted_u64")]
    gas_used: u64,
    #[serde(with = "quoted_u64")]
    timestamp: u64,
    #[serde(with = "hex_var_list")]
    extra_data: VariableList<u8, U32>,
    #[serde(with = "quoted_u256")]
    base_fee_per_gas: U256,
    block_hash: Root,
}

containers! {
    /// A payment from a validator's balance to its execution address.
    #[derive(Copy)]
    pub struct Withdrawal {
        #[serde(with = "quoted_u64")]
        index: u64,
        validator_index: ValidatorIndex,
        address: Address,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
    }

    /// A deposit that the execution layer reports (EIP-6110).
    pub struct DepositRequest {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        signature: SignatureBytes,
        #[serde(with = "quoted_u64")]
        index: u64,
    }

    /// A withdrawal address's request for a partial withdrawal, or with amount zero for an exit
    /// (EIP-7002).
    pub struct WithdrawalRequest {
        source_address: Address,
        validator_pubkey: PublicKeyBytes,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
    }

    /// A withdrawal address's request to merge two validators, or with equal keys to make one
    /// compound (EIP-7251).
    pub struct ConsolidationRequest {
        source_address: Address,
        source_pubkey: PublicKeyBytes,
        target_pubkey: PublicKeyBytes,
    }

    /// The requests that a payload's execution produced (EIP-7685).
    #[derive(Default)]
    pub struct ExecutionRequests {
        deposits: VariableList<DepositRequest, U8192>,
        withdrawals: VariableList<WithdrawalRequest, U16>,
        consolidations: VariableList<ConsolidationRequest, U2>,
    }
}
