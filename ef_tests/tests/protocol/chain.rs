//! Building blocks on a state.

use std::sync::{Arc, LazyLock};

use bls::SecretKey;
use state_processing::block::{get_expected_withdrawals, process_block};
use state_processing::{BlockError, Signatures, State, genesis_state, process_slots};
use tree_hash::TreeHash;
use types::{
    BeaconBlock, BeaconBlockBody, BeaconState, BitSet, Config, Epoch, ExecutionPayload,
    ExecutionPayloadHeader, Preset, PublicKeyBytes, Root, SignatureBytes, Slot, SlotCheckpoint,
    Validator, VoteAggregate, VoteData, WindowMode, WonderboomBody, WonderboomState,
};

pub(crate) const ETH: u64 = 1_000_000_000;

static KEYS: LazyLock<Vec<PublicKeyBytes>> = LazyLock::new(|| {
    (0..64)
        .map(|index| SecretKey::interop(index).public_key().to_bytes())
        .collect()
});

/// An unsigned vote aggregate.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Votes {
    pub(crate) data: VoteData,
    pub(crate) voters: BitSet,
}

impl Votes {
    pub(crate) fn new(data: VoteData, voters: impl IntoIterator<Item = usize>) -> Self {
        Self {
            data,
            voters: BitSet::from_members(0, voters),
        }
    }

    /// The inverse of [`Self::aggregate`].
    pub(crate) fn of(aggregate: &VoteAggregate) -> Self {
        Self {
            data: aggregate.data,
            voters: bitmap::roaring::decode_bitmap(&aggregate.participants, KEYS.len()).unwrap(),
        }
    }

    pub(crate) fn aggregate(&self) -> VoteAggregate {
        let participants = bitmap::roaring::encode_bitmap(&self.voters)
            .try_into()
            .unwrap();
        VoteAggregate {
            data: self.data,
            encoding: 0,
            participants,
            signature: SignatureBytes::ZERO,
        }
    }
}

pub(crate) fn config<P: Preset>(window: u64, mode: WindowMode, fork_epoch: u64) -> Config {
    let mut config = Config::devnet(P::NAME);
    config.wonderboom_window = window;
    config.wonderboom_window_mode = mode;
    config.wonderboom_fork_epoch = Epoch(fork_epoch);
    config
}

/// A block and the state after it.
#[derive(Clone)]
pub(crate) struct Tip<P: Preset> {
    pub(crate) root: Root,
    pub(crate) block: BeaconBlock<P>,
    pub(crate) state: State<P>,
}

impl<P: Preset> Tip<P> {
    /// `edit` may change each validator, whose balance is then set to its effective balance.
    pub(crate) fn genesis(
        config: Config,
        validators: usize,
        edit: impl Fn(usize, &mut Validator),
    ) -> Self {
        let config = Arc::new(config);
        let plain = genesis_state::<P>(
            config.clone(),
            0,
            &KEYS[..validators],
            ExecutionPayloadHeader::default(),
        )
        .unwrap();
        let mut state = BeaconState::clone(&plain);
        for index in 0..validators {
            let validator = state.validators.get_mut(index).unwrap();
            edit(index, validator);
            *state.balances.get_mut(index).unwrap() = validator.effective_balance;
        }
        let mut state = State::new(state, config).unwrap();
        let block = state_processing::genesis_block(&mut state).unwrap().message;
        Self {
            root: block.tree_hash_root(),
            block,
            state,
        }
    }

    /// A genesis with equal balances, the fork active, and sliding windows of 64 slots.
    pub(crate) fn with_equal_stakes(validators: usize) -> Self {
        Self::genesis(
            config::<P>(64, WindowMode::Sliding, 0),
            validators,
            |_, _| {},
        )
    }

    pub(crate) fn state_at(&self, slot: u64) -> State<P> {
        let mut state = self.state.clone();
        if state.slot.0 < slot {
            process_slots(&mut state, Slot(slot)).unwrap();
        }
        state
    }

    /// What a validator votes in `slot` if this is its head.
    pub(crate) fn vote(&self, slot: u64) -> VoteData {
        let source = self.state.wonderboom().map_or_else(
            |_| {
                self.state_at(slot)
                    .wonderboom()
                    .unwrap()
                    .get_latest_justified()
            },
            WonderboomState::get_latest_justified,
        );
        VoteData {
            source,
            target: SlotCheckpoint {
                slot: Slot(slot),
                root: self.root,
            },
        }
    }

    pub(crate) fn votes(&self) -> impl Iterator<Item = Votes> {
        self.block
            .body
            .wonderboom
            .iter()
            .flat_map(|body| &body.vote_aggregates)
            .map(Votes::of)
    }

    /// The justified and finalized slots.
    pub(crate) fn checkpoints(&self) -> (u64, u64) {
        let votes = self.state.wonderboom().unwrap();
        (
            votes.get_latest_justified().slot.0,
            votes.finalized_slot_checkpoint.slot.0,
        )
    }

    pub(crate) fn child(&self, slot: u64, votes: &[Votes]) -> Self {
        self.build(self.state_at(slot), votes, |_| {}).unwrap()
    }

    /// Builds a child block. `state` is this tip's state, advanced to the child's slot. The whole
    /// sync committee participates.
    pub(crate) fn build(
        &self,
        mut state: State<P>,
        votes: &[Votes],
        edit: impl FnOnce(&mut BeaconBlockBody<P>),
    ) -> Result<Self, BlockError> {
        let vote_aggregates = votes
            .iter()
            .map(Votes::aggregate)
            .collect::<Vec<_>>()
            .try_into()
            .unwrap();
        let mut body = BeaconBlockBody::<P> {
            randao_reveal: SignatureBytes::right_padding_from(&state.slot.0.to_le_bytes()),
            execution_payload: ExecutionPayload {
                prev_randao: state.get_randao_mix(state.get_current_epoch())?,
                timestamp: state.compute_time_at_slot(state.slot)?,
                withdrawals: get_expected_withdrawals(&state)?.try_into().unwrap(),
                ..ExecutionPayload::default()
            },
            wonderboom: state.wonderboom.is_some().then(|| WonderboomBody {
                vote_aggregates,
                ..WonderboomBody::default()
            }),
            ..BeaconBlockBody::default()
        };
        for index in 0..P::SYNC_COMMITTEE_SIZE as usize {
            body.sync_aggregate
                .sync_committee_bits
                .set(index, true)
                .unwrap();
        }
        edit(&mut body);
        let mut block = BeaconBlock {
            slot: state.slot,
            proposer_index: state.proposer_at(state.slot)?,
            parent_root: self.root,
            state_root: Root::ZERO,
            body,
        };
        process_block(&mut state, &block, &mut Signatures::skip())?;
        block.state_root = state.root()?;
        Ok(Self {
            root: block.tree_hash_root(),
            block,
            state,
        })
    }

    /// The next slot's block, with the votes of `voters` for this one.
    pub(crate) fn next(&self, voters: impl IntoIterator<Item = usize>) -> Self {
        let slot = self.state.slot.0;
        let votes = Votes::new(self.vote(slot), voters);
        self.child(
            slot + 1,
            if slot == 0 || votes.voters.is_empty() {
                &[]
            } else {
                std::slice::from_ref(&votes)
            },
        )
    }
}
