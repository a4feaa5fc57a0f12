//! Resolves the API's block, state and validator ids. `finalized` and `justified` are the slot
//! checkpoints.

use std::sync::Arc;

use api::server::{ApiError, ApiResult, parse};
use state_processing::State;
use types::{Epoch, Preset, Root, SignedBeaconBlock, Slot, SlotCheckpoint, ValidatorIndex};

use super::classify;
use super::encoding::ResponseMetadata;
use crate::Node;
use crate::chain::BeaconChainView;

pub(super) struct FoundBlock<P: Preset> {
    pub(super) root: Root,
    pub(super) block: SignedBeaconBlock<P>,
    pub(super) canonical: bool,
    pub(super) metadata: ResponseMetadata,
}

/// The validator with this index or public key, if the state has it.
pub(super) fn find_validator<P: Preset>(
    state: &State<P>,
    id: &str,
) -> ApiResult<Option<ValidatorIndex>> {
    let index = if id.starts_with("0x") {
        state.index_of(&parse("validator id", id)?)
    } else {
        Some(parse("validator id", id)?)
    };
    Ok(index.filter(|index| state.validator(*index).is_ok()))
}

pub(super) fn expect_validator<P: Preset>(state: &State<P>, id: &str) -> ApiResult<ValidatorIndex> {
    find_validator(state, id)?
        .ok_or_else(|| ApiError::not_found(format!("there is no validator {id}")))
}

impl<P: Preset> BeaconChainView<P> {
    /// The metadata of block `root`, or of its state at `slot`.
    pub(super) fn metadata(&self, root: Root, slot: Slot) -> ResponseMetadata {
        ResponseMetadata {
            execution_optimistic: self.is_optimistic(root),
            finalized: slot <= self.finality.finalized.slot,
        }
    }

    /// The metadata of the canonical state at `slot`.
    pub(super) fn metadata_at(&self, slot: Slot) -> ApiResult<ResponseMetadata> {
        Ok(self.metadata(self.latest_block(slot).map_err(classify)?.root, slot))
    }

    fn named_block(&self, id: &str) -> Option<Root> {
        match id {
            "head" => Some(self.head().root),
            "genesis" => Some(self.genesis_root),
            "justified" => Some(self.finality.justified.root),
            "finalized" => Some(self.finality.finalized.root),
            _ => None,
        }
    }

    pub(super) fn find_block(&self, id: &str) -> ApiResult<FoundBlock<P>> {
        let root = match self.named_block(id) {
            Some(root) => Some(root),
            None if id.starts_with("0x") => Some(parse("block id", id)?),
            None => {
                let slot = parse("block id", id)?;
                Some(self.latest_block(slot).map_err(classify)?)
                    .filter(|block| block.slot == slot)
                    .map(|block| block.root)
            }
        };
        root.map(|root| self.block_by_root(root))
            .transpose()?
            .flatten()
            .ok_or_else(|| ApiError::not_found(format!("there is no block {id}")))
    }

    pub(super) fn block_by_root(&self, root: Root) -> ApiResult<Option<FoundBlock<P>>> {
        let Some(block) = self.store().block(root)? else {
            return Ok(None);
        };
        let slot = block.message.slot;
        let canonical = self.is_canonical(SlotCheckpoint { slot, root })?;
        Ok(Some(FoundBlock {
            root,
            block,
            canonical,
            metadata: self.metadata(root, slot),
        }))
    }

    fn find_state(&self, id: &str, now: Slot) -> ApiResult<(Arc<State<P>>, ResponseMetadata)> {
        let missing = || ApiError::not_found(format!("there is no state {id}"));
        let block = match self.named_block(id) {
            Some(block) => self.store().slot_of(block)?.map(|_| block),
            None if id.starts_with("0x") => {
                let root = parse("state id", id)?;
                let block = self.store().block_with_state(root)?;
                // The state of an empty slot is in no block.
                if block.is_none()
                    && let Some(slot) = self.slot_with_state(root)
                {
                    return self.canonical_state(slot);
                }
                block
            }
            None => {
                let slot = Some(parse("state id", id)?)
                    .filter(|slot| *slot <= now)
                    .ok_or_else(missing)?;
                return self.canonical_state(slot);
            }
        };
        let block = block.ok_or_else(missing)?;
        let state = self.stored_state(block)?;
        Ok((state.clone(), self.metadata(block, state.slot)))
    }

    fn canonical_state(&self, slot: Slot) -> ApiResult<(Arc<State<P>>, ResponseMetadata)> {
        Ok((self.state_within_limit(slot)?, self.metadata_at(slot)?))
    }
}

impl<P: Preset> Node<P> {
    /// Runs a cheap `answer` on the state with this id. For the head, it does not queue behind
    /// requests for history.
    pub(super) async fn with_state(
        &self,
        id: String,
        answer: impl FnOnce(&State<P>, ResponseMetadata) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        if id != "head" {
            return self.with_whole_state(id, answer).await;
        }
        self.read_head(move |view| {
            answer(
                &view.head_state,
                view.metadata(view.head().root, view.head().slot),
            )
        })
        .await?
    }

    /// Runs an `answer` about `epoch` on the state with this id. If that state has forgotten the
    /// epoch, its ancestor in the epoch is used. `oldest_known` gives the oldest epoch that a state
    /// knows of, from its own.
    pub(super) async fn with_state_knowing(
        &self,
        id: String,
        epoch: Epoch,
        oldest_known: fn(Epoch) -> Epoch,
        answer: impl FnOnce(&State<P>, ResponseMetadata) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        let now = self.clock.now();
        self.read(move |view| {
            let (mut state, metadata) = view.find_state(&id, now)?;
            if epoch < oldest_known(state.get_current_epoch()) {
                state = view.state_in(epoch, &state)?;
            }
            answer(&state, metadata)
        })
        .await?
    }

    /// Runs an `answer` that may read the whole state with this id.
    pub(super) async fn with_whole_state(
        &self,
        id: String,
        answer: impl FnOnce(&State<P>, ResponseMetadata) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        let now = self.clock.now();
        self.read(move |view| {
            let (state, metadata) = view.find_state(&id, now)?;
            answer(&state, metadata)
        })
        .await?
    }
}
