//! Fork versions, signing domains and signing roots.

use tree_hash::TreeHash;

use crate::{Epoch, Root, Version};

macro_rules! domain_types {
    ($($variant:ident as $name:ident = $byte:literal,)*) => {
        /// The kind of message that a signature or a seed is for.
        ///
        /// The discriminant is the domain type's first byte. The other three are zero.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DomainType {
            $($variant = $byte,)*
        }

        impl DomainType {
            /// Every domain type, under its name in the specification.
            pub const VALUES: &[(&str, Self)] = &[$((stringify!($name), Self::$variant)),*];
        }
    };
}

domain_types! {
    BeaconProposer as DOMAIN_BEACON_PROPOSER = 0x00,
    BeaconAttester as DOMAIN_BEACON_ATTESTER = 0x01,
    Randao as DOMAIN_RANDAO = 0x02,
    Deposit as DOMAIN_DEPOSIT = 0x03,
    VoluntaryExit as DOMAIN_VOLUNTARY_EXIT = 0x04,
    SelectionProof as DOMAIN_SELECTION_PROOF = 0x05,
    AggregateAndProof as DOMAIN_AGGREGATE_AND_PROOF = 0x06,
    SyncCommittee as DOMAIN_SYNC_COMMITTEE = 0x07,
    SyncCommitteeSelectionProof as DOMAIN_SYNC_COMMITTEE_SELECTION_PROOF = 0x08,
    ContributionAndProof as DOMAIN_CONTRIBUTION_AND_PROOF = 0x09,
    BlsToExecutionChange as DOMAIN_BLS_TO_EXECUTION_CHANGE = 0x0a,
    Vote as DOMAIN_VOTE = 0x57,
    GatewayRecord as DOMAIN_GATEWAY_RECORD = 0x58,
    SeatSelection as DOMAIN_SEAT_SELECTION = 0x59,
    RegionChange as DOMAIN_REGION_CHANGE = 0x5a,
}

impl DomainType {
    /// The four bytes that start a signing domain.
    pub fn to_bytes(self) -> [u8; 4] {
        [self as u8, 0, 0, 0]
    }
}

containers! {
    /// A state's current fork version, the one before it, and the epoch of the change.
    #[derive(Copy, Default)]
    pub struct Fork {
        previous_version: Version,
        current_version: Version,
        epoch: Epoch,
    }

    /// What identifies a fork of one network. Its root goes into domains and fork digests.
    pub struct ForkData {
        current_version: Version,
        genesis_validators_root: Root,
    }

    /// An object's root with a domain. The root of this is what gets signed.
    pub struct SigningData {
        object_root: Root,
        domain: Root,
    }
}

/// The signing domain for one kind of message, in one fork of one network.
pub fn compute_domain(
    domain_type: DomainType,
    fork_version: Version,
    genesis_validators_root: Root,
) -> Root {
    let fork_data_root = compute_fork_data_root(fork_version, genesis_validators_root);
    let bytes = domain_type.to_bytes().into_iter().chain(fork_data_root);
    let mut domain = Root::ZERO;
    for (to, from) in domain.iter_mut().zip(bytes) {
        *to = from;
    }
    domain
}

pub(crate) fn compute_fork_data_root(
    current_version: Version,
    genesis_validators_root: Root,
) -> Root {
    ForkData {
        current_version,
        genesis_validators_root,
    }
    .tree_hash_root()
}

/// The message that is signed for `object` in `domain`.
pub fn compute_signing_root(object: &impl TreeHash, domain: Root) -> Root {
    SigningData {
        object_root: object.tree_hash_root(),
        domain,
    }
    .tree_hash_root()
}
