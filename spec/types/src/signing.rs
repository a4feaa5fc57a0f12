//! Fork versions, signing domains and signing roots.

use tree_hash::TreeHash;

use crate::{Epoch, Root, Version};

macro_rules! domain_types {
    ($($variant:ident as $name:ident = $byte:literal,)*) => {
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
    pub fn to_bytes(self) -> [u8; 4] {
        [self as u8, 0, 0, 0]
    }
}

containers! {
    #[derive(Copy, Default)]
    pub struct Fork {
        previous_version: Version,
        current_version: Version,
        epoch: Epoch,
    }

    pub struct ForkData {
        current_version: Version,
        genesis_validators_root: Root,
    }

    pub struct SigningData {
        object_root: Root,
        domain: Root,
    }
}

pub fn compute_domain(
    domain_type: DomainType,
    fork_version: Version,
    genesis_validators_root: Root,
) -> Root {
    let fork_data_root = ForkData {
        current_version: fork_version,
        genesis_validators_root,
    }
    .tree_hash_root();
    let mut domain = Root::ZERO;
    domain
        .iter_mut()
        .zip(domain_type.to_bytes().into_iter().chain(fork_data_root))
        .for_each(|(to, from)| *to = from);
    domain
}

pub fn compute_signing_root(object: &impl TreeHash, domain: Root) -> Root {
    SigningData {
        object_root: object.tree_hash_root(),
        domain,
    }
    .tree_hash_root()
}
