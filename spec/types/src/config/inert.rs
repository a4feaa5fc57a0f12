//! Keys of Ethereum's configuration that may have any value, since nothing here depends on them.
//! They are kept for the Beacon API to report, and for other clients to read in `config.yaml`.

use std::collections::BTreeMap;

use crate::PresetName;

/// Each key, with its mainnet and its minimal value.
const KEYS: &[(&str, &str, &str)] = &[
    // A node joins every attestation subnet, and keeps every block.
    ("SUBNETS_PER_NODE", "2", "2"),
    ("EPOCHS_PER_SUBNET_SUBSCRIPTION", "256", "256"),
    ("ATTESTATION_SUBNET_EXTRA_BITS", "0", "0"),
    ("ATTESTATION_SUBNET_PREFIX_BITS", "6", "6"),
    ("MIN_EPOCHS_FOR_BLOCK_REQUESTS", "33024", "272"),
    // No block has blobs.
    ("BLOB_SIDECAR_SUBNET_COUNT", "6", "6"),
    ("BLOB_SIDECAR_SUBNET_COUNT_ELECTRA", "9", "9"),
    ("MAX_REQUEST_BLOB_SIDECARS", "768", "768"),
    ("MAX_REQUEST_BLOB_SIDECARS_ELECTRA", "1152", "1152"),
    ("MAX_REQUEST_DATA_COLUMN_SIDECARS", "16384", "16384"),
    ("MIN_EPOCHS_FOR_BLOB_SIDECARS_REQUESTS", "4096", "4096"),
    (
        "MIN_EPOCHS_FOR_DATA_COLUMN_SIDECARS_REQUESTS",
        "4096",
        "4096",
    ),
    ("SAMPLES_PER_SLOT", "8", "8"),
    ("VALIDATOR_CUSTODY_REQUIREMENT", "8", "8"),
    (
        "BALANCE_PER_ADDITIONAL_CUSTODY_GROUP",
        "32000000000",
        "32000000000",
    ),
    // Fulu has no use for these, but released clients read them.
    ("MAX_REQUEST_BLOCKS", "1024", "1024"),
    ("TTFB_TIMEOUT", "5", "5"),
    ("RESP_TIMEOUT", "10", "10"),
    // The fast confirmation rule is optional.
    ("CONFIRMATION_BYZANTINE_THRESHOLD", "25", "25"),
    // The forks after Fulu cannot be scheduled.
    ("GLOAS_FORK_VERSION", "0x07000000", "0x07000001"),
    ("MIN_BUILDER_WITHDRAWABILITY_DELAY", "64", "2"),
    ("ATTESTATION_DUE_BPS_GLOAS", "2500", "2500"),
    ("AGGREGATE_DUE_BPS_GLOAS", "5000", "5000"),
    ("SYNC_MESSAGE_DUE_BPS_GLOAS", "2500", "2500"),
    ("CONTRIBUTION_DUE_BPS_GLOAS", "5000", "5000"),
    ("PAYLOAD_DUE_BPS", "5000", "5000"),
    ("PAYLOAD_ATTESTATION_DUE_BPS", "7500", "7500"),
    ("CHURN_LIMIT_QUOTIENT_GLOAS", "32768", "16"),
    ("CONSOLIDATION_CHURN_LIMIT_QUOTIENT", "65536", "32"),
    (
        "MAX_PER_EPOCH_ACTIVATION_CHURN_LIMIT_GLOAS",
        "256000000000",
        "128000000000",
    ),
    ("MAX_REQUEST_PAYLOADS", "128", "128"),
    ("HEZE_FORK_VERSION", "0x08000000", "0x08000001"),
    ("INCLUSION_LIST_DUE_BPS", "6667", "6667"),
    ("MAX_REQUEST_INCLUSION_LIST", "16", "16"),
    ("MIN_SLOTS_FOR_INCLUSION_LISTS_REQUESTS", "1", "1"),
    ("MAX_BYTES_PER_INCLUSION_LIST", "8192", "8192"),
];

/// The preset's values, as text under their keys.
pub(super) fn defaults(preset: PresetName) -> BTreeMap<String, String> {
    let entry = |&(key, mainnet, minimal): &(&str, &str, &str)| match preset {
        PresetName::Mainnet => (key.to_owned(), mainnet.to_owned()),
        PresetName::Minimal => (key.to_owned(), minimal.to_owned()),
    };
    KEYS.iter().map(entry).collect()
}
