//! The values that are compiled in. A `config.yaml` may repeat them, but not change them.

use std::collections::BTreeMap;

use crate::{DomainType, Preset, PresetName, Version, constants};

/// The fixed values that Ethereum keeps in `config.yaml`, and not in a preset.
pub(super) const CONFIG_KEYS: &[&str] = &[
    "AGGREGATE_DUE_BPS",
    "ATTESTATION_DUE_BPS",
    "ATTESTATION_PROPAGATION_SLOT_RANGE",
    "ATTESTATION_SUBNET_COUNT",
    "CONTRIBUTION_DUE_BPS",
    "CUSTODY_REQUIREMENT",
    "DATA_COLUMN_SIDECAR_SUBNET_COUNT",
    "GLOAS_FORK_EPOCH",
    "HEZE_FORK_EPOCH",
    "MAX_PAYLOAD_SIZE",
    "MAX_REQUEST_BLOCKS_DENEB",
    "MESSAGE_DOMAIN_INVALID_SNAPPY",
    "MESSAGE_DOMAIN_VALID_SNAPPY",
    "NUMBER_OF_CUSTODY_GROUPS",
    "PROPOSER_REORG_CUTOFF_BPS",
    "SYNC_MESSAGE_DUE_BPS",
];

/// The specification's numbers that [`constants`] has no need to name.
const NUMBERS: &[(&str, u64)] = &[
    ("BASE_REWARDS_PER_EPOCH", 4),
    ("BASIS_POINTS", 10_000),
    ("BYTES_PER_FIELD_ELEMENT", 32),
    ("DEPOSIT_CONTRACT_TREE_DEPTH", 32),
    ("ETH_TO_GWEI", 1_000_000_000),
    ("FAR_FUTURE_EPOCH", u64::MAX),
    ("GENESIS_EPOCH", 0),
    ("GENESIS_SLOT", 0),
    ("GLOAS_FORK_EPOCH", u64::MAX),
    ("HEZE_FORK_EPOCH", u64::MAX),
    ("JUSTIFICATION_BITS_LENGTH", 4),
    ("MAX_CONCURRENT_REQUESTS", 2),
    ("MAX_REQUEST_LIGHT_CLIENT_UPDATES", 128),
    ("NODE_ID_BITS", 256),
    ("SAFETY_DECAY", 10),
    ("TIMELY_HEAD_FLAG_INDEX", 2),
    ("TIMELY_SOURCE_FLAG_INDEX", 0),
    ("TIMELY_TARGET_FLAG_INDEX", 1),
    // The two older names of `MAX_PAYLOAD_SIZE`.
    ("GOSSIP_MAX_SIZE", constants::MAX_PAYLOAD_SIZE),
    ("MAX_CHUNK_SIZE", constants::MAX_PAYLOAD_SIZE),
];

const BYTES: &[(&str, u8)] = &[
    ("BLS_WITHDRAWAL_PREFIX", constants::BLS_WITHDRAWAL_PREFIX),
    (
        "ETH1_ADDRESS_WITHDRAWAL_PREFIX",
        constants::ETH1_ADDRESS_WITHDRAWAL_PREFIX,
    ),
    (
        "COMPOUNDING_WITHDRAWAL_PREFIX",
        constants::COMPOUNDING_WITHDRAWAL_PREFIX,
    ),
    ("DEPOSIT_REQUEST_TYPE", 0),
    ("WITHDRAWAL_REQUEST_TYPE", 1),
    ("CONSOLIDATION_REQUEST_TYPE", 2),
    ("VERSIONED_HASH_VERSION_KZG", 1),
];

/// The domains under which no validator signs.
const DOMAINS: &[(&str, [u8; 4])] = &[
    ("DOMAIN_APPLICATION_MASK", [0, 0, 0, 1]),
    ("MESSAGE_DOMAIN_INVALID_SNAPPY", [0, 0, 0, 0]),
    ("MESSAGE_DOMAIN_VALID_SNAPPY", [1, 0, 0, 0]),
];

/// Every constant and every value of the preset, as text under its key.
pub(super) fn values(preset: PresetName) -> BTreeMap<String, String> {
    let of_preset = crate::with_preset!(preset, P => P::VALUES);
    let numbers = [constants::VALUES, of_preset, NUMBERS]
        .into_iter()
        .flatten()
        .map(|(key, number)| (*key, number.to_string()));
    let bytes = BYTES
        .iter()
        .map(|(key, byte)| (*key, format!("{byte:#04x}")));
    let domains = DomainType::VALUES
        .iter()
        .map(|(key, domain)| (*key, domain.to_bytes()))
        .chain(DOMAINS.iter().copied())
        .map(|(key, domain)| (key, Version::new(domain).to_string()));
    numbers
        .chain(bytes)
        .chain(domains)
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}
