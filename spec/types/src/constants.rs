//! Constants, and the preset values on which mainnet and minimal agree.

macro_rules! constants {
    ($($(#[$meta:meta])* $name:ident = $value:expr;)*) => {
        $($(#[$meta])* pub const $name: u64 = $value;)*

        /// Every number in this module, under its name.
        pub const VALUES: &[(&str, u64)] = &[$((stringify!($name), $name)),*];
    };
}

constants! {
    /// The largest beacon committee.
    MAX_VALIDATORS_PER_COMMITTEE = 2048;
    /// Divides an increment into the steps in which the two thresholds below are given.
    HYSTERESIS_QUOTIENT = 4;
    /// The steps by which a balance must fall below the effective balance to lower it.
    HYSTERESIS_DOWNWARD_MULTIPLIER = 1;
    /// The steps by which a balance must rise above the effective balance to raise it.
    HYSTERESIS_UPWARD_MULTIPLIER = 5;
    /// The smallest deposit, in Gwei.
    MIN_DEPOSIT_AMOUNT = 1_000_000_000;
    /// The highest effective balance before Electra, in Gwei.
    MAX_EFFECTIVE_BALANCE = 32_000_000_000;
    /// The highest effective balance of a compounding validator, in Gwei.
    MAX_EFFECTIVE_BALANCE_ELECTRA = 2_048_000_000_000;
    /// The effective balance that activates a validator, in Gwei.
    MIN_ACTIVATION_BALANCE = 32_000_000_000;
    /// An *increment*: the Gwei of which effective balances are multiples.
    EFFECTIVE_BALANCE_INCREMENT = 1_000_000_000;
    /// The slots before an attestation can be included.
    MIN_ATTESTATION_INCLUSION_DELAY = 1;
    /// The epochs by which a seed is known in advance.
    MIN_SEED_LOOKAHEAD = 1;
    /// The whole epochs that activations and exits wait, so that they cannot exploit a known seed.
    MAX_SEED_LOOKAHEAD = 4;
    /// The finality delay above which the inactivity leak runs.
    MIN_EPOCHS_TO_INACTIVITY_PENALTY = 4;
    /// The SSZ limit of the state's historical roots and summaries.
    HISTORICAL_ROOTS_LIMIT = 1 << 24;
    /// The SSZ limit of the validator registry.
    VALIDATOR_REGISTRY_LIMIT = 1 << 40;
    /// Scales all issuance.
    BASE_REWARD_FACTOR = 64;
    /// The divisor of the inactivity penalty.
    INACTIVITY_PENALTY_QUOTIENT_BELLATRIX = 1 << 24;
    /// The factor of the correlation penalty.
    PROPORTIONAL_SLASHING_MULTIPLIER_BELLATRIX = 3;
    /// The divisor of the initial slashing penalty.
    MIN_SLASHING_PENALTY_QUOTIENT_ELECTRA = 4096;
    /// The divisor of the reward for including a slashing.
    WHISTLEBLOWER_REWARD_QUOTIENT_ELECTRA = 4096;
    /// The most deposits that leave the queue in an epoch.
    MAX_PENDING_DEPOSITS_PER_EPOCH = 16;
    /// The SSZ limit of the deposit queue.
    PENDING_DEPOSITS_LIMIT = 1 << 27;

    /// The share of rewards for a timely source.
    TIMELY_SOURCE_WEIGHT = 14;
    /// The share of rewards for a timely target.
    TIMELY_TARGET_WEIGHT = 26;
    /// The share of rewards for a timely head.
    TIMELY_HEAD_WEIGHT = 14;
    /// The share of rewards for sync committees.
    SYNC_REWARD_WEIGHT = 2;
    /// The share of rewards for proposers.
    PROPOSER_WEIGHT = 8;
    /// The sum of the shares of rewards.
    WEIGHT_DENOMINATOR = 64;

    /// The most proposer slashings in a block.
    MAX_PROPOSER_SLASHINGS = 16;
    /// The most attester slashings in a block.
    MAX_ATTESTER_SLASHINGS_ELECTRA = 1;
    /// The most attestations in a block.
    MAX_ATTESTATIONS_ELECTRA = 8;
    /// The SSZ limit of a block's `deposits`.
    MAX_DEPOSITS = 16;
    /// The most exits in a block.
    MAX_VOLUNTARY_EXITS = 16;
    /// The most credential changes in a block.
    MAX_BLS_TO_EXECUTION_CHANGES = 16;
    /// The SSZ limit of a block's blob commitments.
    MAX_BLOB_COMMITMENTS_PER_BLOCK = 4096;
    /// The SSZ limit of a transaction.
    MAX_BYTES_PER_TRANSACTION = 1 << 30;
    /// The SSZ limit of a payload's transactions.
    MAX_TRANSACTIONS_PER_PAYLOAD = 1 << 20;
    /// The size of a payload's Bloom filter.
    BYTES_PER_LOGS_BLOOM = 256;
    /// The SSZ limit of a payload's `extra_data`.
    MAX_EXTRA_DATA_BYTES = 32;
    /// The most deposit requests in a block.
    MAX_DEPOSIT_REQUESTS_PER_PAYLOAD = 8192;
    /// The most withdrawal requests in a block.
    MAX_WITHDRAWAL_REQUESTS_PER_PAYLOAD = 16;
    /// The most consolidation requests in a block.
    MAX_CONSOLIDATION_REQUESTS_PER_PAYLOAD = 2;
    /// Electra's `deposit_requests_start_index` before the first deposit request.
    UNSET_DEPOSIT_REQUESTS_START_INDEX = u64::MAX;
    /// The amount that makes a withdrawal request an exit.
    FULL_EXIT_REQUEST_AMOUNT = 0;

    /// The most vote aggregates in a block.
    MAX_VOTE_AGGREGATES = 16;
    /// The most vote slashings in a block.
    MAX_VOTE_SLASHINGS = 1;
    /// The most cross-fork slashings in a block.
    MAX_CROSS_FORK_SLASHINGS = 1;
    /// The most region changes in a block.
    MAX_REGION_CHANGES = 4;
    /// The SSZ limit of one bitmap.
    MAX_PARTICIPANTS_BYTES = 1 << 24;
    /// The bytes that a block's bitmaps may always take in all, however small the registry.
    MIN_BITMAP_BUDGET = 65536;
    /// The longest reward window, in slots.
    MAX_WINDOW = 256;
    /// The SSZ limit of the state's `slot_votes`.
    SLOT_VOTES_LIMIT = 1024;
    /// The positions on a tree committee.
    SEATS_PER_COMMITTEE = 128;
    /// The seats of a tree committee that aggregate: exactly if public, on average if secret.
    REPRESENTATIVES_PER_COMMITTEE = 16;
    /// The smallest fanout of a tree.
    MIN_FANOUT = 32;
    /// The largest fanout of a tree.
    MAX_FANOUT = 4096;

    /// The expected number of aggregators in a beacon committee.
    TARGET_AGGREGATORS_PER_COMMITTEE = 16;
    /// The expected number of aggregators in a sync subcommittee.
    TARGET_AGGREGATORS_PER_SYNC_SUBCOMMITTEE = 16;
    /// The gossip subnets for sync committee messages.
    SYNC_COMMITTEE_SUBNET_COUNT = 4;
    /// The gossip subnets for attestations.
    ATTESTATION_SUBNET_COUNT = 64;
    /// The slots for which an attestation was gossiped before Deneb.
    ATTESTATION_PROPAGATION_SLOT_RANGE = 32;
    /// The most uncompressed bytes in a gossip message or a response chunk.
    MAX_PAYLOAD_SIZE = 10 << 20;
    /// The most blocks that one request may ask for.
    MAX_REQUEST_BLOCKS_DENEB = 128;
    /// The groups into which data columns are divided for custody.
    NUMBER_OF_CUSTODY_GROUPS = 128;
    /// The fewest custody groups that a node serves.
    CUSTODY_REQUIREMENT = 4;
    /// The gossip subnets for data columns.
    DATA_COLUMN_SIDECAR_SUBNET_COUNT = 128;

    // Deadlines in basis points of a slot, as the Beacon API reports them.
    /// When attestations are due.
    ATTESTATION_DUE_BPS = 3333;
    /// When aggregates are due.
    AGGREGATE_DUE_BPS = 6667;
    /// When sync committee messages are due.
    SYNC_MESSAGE_DUE_BPS = 3333;
    /// When sync committee contributions are due.
    CONTRIBUTION_DUE_BPS = 6667;
    /// Until when a proposer may reorg a weak head.
    PROPOSER_REORG_CUTOFF_BPS = 1667;

    // Values of earlier forks, blobs and light clients, which the Beacon API still reports.
    /// Phase 0's divisor of the reward for reporting a slashing.
    WHISTLEBLOWER_REWARD_QUOTIENT = 512;
    /// Phase 0's divisor of the proposer's share.
    PROPOSER_REWARD_QUOTIENT = 8;
    /// The most attester slashings in a block before Electra.
    MAX_ATTESTER_SLASHINGS = 2;
    /// The most attestations in a block before Electra.
    MAX_ATTESTATIONS = 128;
    /// Altair's divisor of the inactivity penalty.
    INACTIVITY_PENALTY_QUOTIENT_ALTAIR = 3 << 24;
    /// Altair's divisor of the initial slashing penalty.
    MIN_SLASHING_PENALTY_QUOTIENT_ALTAIR = 64;
    /// Altair's factor of the correlation penalty.
    PROPORTIONAL_SLASHING_MULTIPLIER_ALTAIR = 2;
    /// Bellatrix's divisor of the initial slashing penalty.
    MIN_SLASHING_PENALTY_QUOTIENT_BELLATRIX = 32;
    /// The fewest signers that a light client accepts.
    MIN_SYNC_COMMITTEE_PARTICIPANTS = 1;
    /// The size of a blob.
    FIELD_ELEMENTS_PER_BLOB = 4096;
    /// The size of an erasure-coded blob.
    FIELD_ELEMENTS_PER_EXT_BLOB = 8192;
    /// The size of a cell.
    FIELD_ELEMENTS_PER_CELL = 64;
    /// The cells of an erasure-coded blob.
    CELLS_PER_EXT_BLOB = 128;
    /// The data columns of a block.
    NUMBER_OF_COLUMNS = 128;
    /// The length of the Merkle proof of one commitment in a block's body.
    KZG_COMMITMENT_INCLUSION_PROOF_DEPTH = 17;
    /// The length of the Merkle proof of all commitments in a block's body.
    KZG_COMMITMENTS_INCLUSION_PROOF_DEPTH = 4;
}

/// Starts withdrawal credentials that hold the hash of a BLS key.
pub const BLS_WITHDRAWAL_PREFIX: u8 = 0;
/// Starts withdrawal credentials that hold an execution address.
pub const ETH1_ADDRESS_WITHDRAWAL_PREFIX: u8 = 1;
/// Starts withdrawal credentials that hold an execution address, for a compounding validator.
pub const COMPOUNDING_WITHDRAWAL_PREFIX: u8 = 2;
