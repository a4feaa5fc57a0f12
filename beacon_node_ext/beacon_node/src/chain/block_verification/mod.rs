//! A block's way to the chain's thread: its form, its proposer's entitlement, its signature, and only then
//! any work on a state. Each stage is a type, and only the last can be imported.

mod decoded_block;
mod observed_proposals;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bls::{Message, PublicKey, Signature};
use execution::{EngineError, PayloadError};
use state_processing::{BlockError, Signatures, Signed, State, StateError, apply_block};
use types::*;

pub(crate) use self::decoded_block::{DecodedBlock, VERIFICATION_BUDGET};
use self::observed_proposals::ObservedProposals;
use super::ChainView;

/// Signed headers are remembered for this many slots behind finality.
const HEADER_RETENTION_SLOTS: u64 = 64;
/// The stored blocks of one slot in which a rival is looked for.
const MAX_STORED_BLOCKS_PER_SLOT: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ImportError {
    #[error("the block is already known")]
    Known,
    #[error("the block has been found invalid before")]
    KnownInvalid,
    #[error("its proposer has signed another block for this slot")]
    RepeatProposal,
    #[error("slot {0} has not begun")]
    FutureSlot(Slot),
    /// If the parent is unknown, the signature is true.
    #[error(transparent)]
    Position(#[from] fork_choice::Error),
    #[error("nothing that this node holds shows that validator {0} may propose it")]
    UnverifiableProposer(ValidatorIndex),
    #[error(transparent)]
    Invalid(#[from] BlockError),
    #[error(transparent)]
    Payload(#[from] PayloadError),
    /// The block is not imported, and will be fetched again.
    #[error(transparent)]
    Engine(#[from] EngineError),
    /// This node's fault, not the block's.
    #[error("{0:#}")]
    Internal(#[from] anyhow::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockSource {
    /// Gossip, or this node's validator client.
    Gossip,
    /// Asked for, since a peer's chain builds on it. It may be its proposer's second for the slot.
    Rpc,
    /// Fetched, and a later proposer has signed a descendant. It may be any of its proposer's blocks.
    RpcWithDescendant,
}

/// Signed by the validator that it names, on a known parent.
pub(crate) enum AuthenticatedBlock<P: Preset> {
    GossipVerified(GossipVerifiedBlock<P>),
    AfterGap(BlockAfterGap<P>),
}

/// Its parent is so much older that only epoch transitions can tell who may propose it.
pub(crate) struct BlockAfterGap<P: Preset>(DecodedBlock<P>, BlockSource);

/// Signed by its slot's proposer: fit to be passed on.
pub(crate) struct GossipVerifiedBlock<P: Preset>(DecodedBlock<P>);

/// Valid by every consensus rule.
pub(crate) struct ExecutionPendingBlock<P: Preset> {
    pub(crate) block: Arc<SignedBeaconBlock<P>>,
    pub(crate) root: Root,
    pub(crate) parent_payload: ExecutionPayloadHeader,
    pub(crate) post_state: State<P>,
}

impl<P: Preset> GossipVerifiedBlock<P> {
    pub(crate) fn checkpoint(&self) -> SlotCheckpoint {
        SlotCheckpoint {
            slot: self.0.message.slot,
            root: self.0.root(),
        }
    }
}

impl<P: Preset> ExecutionPendingBlock<P> {
    /// `state` is the parent's, at the block's slot.
    pub(super) fn new(
        block: Arc<SignedBeaconBlock<P>>,
        root: Root,
        mut state: State<P>,
        signatures: Signatures,
    ) -> Result<Self, BlockError> {
        let parent_payload = state.latest_execution_payload_header.clone();
        apply_block(&mut state, &block, signatures)?;
        Ok(Self {
            block,
            root,
            parent_payload,
            post_state: state,
        })
    }
}

/// Takes blocks through the stages, on any thread but the pool's.
#[derive(Default)]
pub(crate) struct BlockVerifier(Mutex<ObservedProposals>);

impl BlockVerifier {
    fn proposals(&self) -> MutexGuard<'_, ObservedProposals> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Costs hashing the block and one signature check at most. Only a proposer's first block for its slot is entitled
    /// to that. Another can still convict its signer or lead to a parent, and gets it while its sender has `doubts` left.
    pub(crate) fn verify_block_for_gossip<P: Preset>(
        &self,
        view: &ChainView<P>,
        block: DecodedBlock<P>,
        source: BlockSource,
        now: Slot,
        budget: &mut usize,
    ) -> Result<AuthenticatedBlock<P>, ImportError> {
        let BeaconBlock {
            slot,
            proposer_index,
            ..
        } = block.message;
        if slot > now {
            return Err(ImportError::FutureSlot(slot));
        }
        proposer_key(view, &block.message)?;
        let expected_proposer = check_expected_proposer(view, &block.message);
        if !matches!(expected_proposer, Ok(true))
            || self.proposals().has_processed(slot, proposer_index)
        {
            let Some(left) = budget.checked_sub(block.weight()) else {
                return Err(match expected_proposer {
                    Err(invalid @ ImportError::Invalid(_)) => invalid,
                    Ok(true) => ImportError::RepeatProposal,
                    _ => ImportError::UnverifiableProposer(proposer_index),
                });
            };
            *budget = left;
        }
        self.check_not_known(view, &block, source)?;
        verify_proposer_signature(view, &block)?;
        self.observe(view, &block, matches!(expected_proposer, Ok(true)))?;
        match expected_proposer {
            Ok(true) => Ok(AuthenticatedBlock::GossipVerified(
                self.accept_for_processing(block, source)?,
            )),
            Ok(false) => Ok(AuthenticatedBlock::AfterGap(BlockAfterGap(block, source))),
            Err(error) => {
                let is_orphan = matches!(
                    error,
                    ImportError::Position(fork_choice::Error::UnknownParent(_))
                );
                let expected = view.head_state.proposer_at(slot);
                if is_orphan
                    && expected
                        .ok()
                        .is_none_or(|expected| expected == proposer_index)
                {
                    self.proposals().note_orphan(&block.header());
                }
                Err(error)
            }
        }
    }

    fn check_not_known<P: Preset>(
        &self,
        view: &ChainView<P>,
        block: &DecodedBlock<P>,
        source: BlockSource,
    ) -> Result<(), ImportError> {
        let header = block.header();
        let root = block.root();
        if view
            .store()
            .slot_of(root)
            .map_err(anyhow::Error::from)?
            .is_some()
        {
            return Err(ImportError::Known);
        }
        let proposals = self.proposals();
        if proposals.is_invalid(root) {
            return Err(ImportError::KnownInvalid);
        }
        if proposals.is_equivocation(&header) && !proposals.may_process(&header, root, source) {
            return Err(ImportError::RepeatProposal);
        }
        Ok(())
    }

    /// Compares a true signature with those before it, which after a restart are only in the database.
    fn observe<P: Preset>(
        &self,
        view: &ChainView<P>,
        block: &DecodedBlock<P>,
        is_expected_proposer: bool,
    ) -> anyhow::Result<()> {
        let BeaconBlock {
            slot,
            proposer_index,
            ..
        } = block.message;
        self.proposals().forget_before(
            view.finality
                .finalized
                .slot
                .saturating_sub(HEADER_RETENTION_SLOTS),
        );
        // The genesis block has no signature.
        if slot > Slot(0) && !self.proposals().has_seen(&block.header()) {
            for other in view
                .store()
                .blocks_from(slot, MAX_STORED_BLOCKS_PER_SLOT)?
                .iter()
                .filter(|it| it.slot == slot)
            {
                let stored = view.store().block(other.root)?;
                if let Some(stored) =
                    stored.filter(|it| it.message.proposer_index == proposer_index)
                {
                    let header = DecodedBlock::new(Arc::new(stored)).signed_header();
                    self.proposals().note_processed(header, other.root);
                }
            }
        }
        self.proposals()
            .note(block.signed_header(), is_expected_proposer);
        Ok(())
    }

    fn accept_for_processing<P: Preset>(
        &self,
        block: DecodedBlock<P>,
        source: BlockSource,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let mut proposals = self.proposals();
        if !proposals.may_process(&block.header(), block.root(), source) {
            return Err(ImportError::RepeatProposal);
        }
        let BeaconBlock {
            slot,
            proposer_index,
            ..
        } = block.message;
        if !proposals.has_processed(slot, proposer_index) {
            proposals.restore_allowance(proposer_index);
        }
        proposals.note_processed(block.signed_header(), block.root());
        Ok(GossipVerifiedBlock(block))
    }

    /// Carries the parent's state over the gap on the signer's word, which a validator may break once in an epoch.
    pub(crate) fn verify_proposer_after_gap<P: Preset>(
        &self,
        view: &ChainView<P>,
        BlockAfterGap(block, source): BlockAfterGap<P>,
        now: Slot,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let BeaconBlock {
            slot,
            proposer_index: claimed,
            parent_root,
            ..
        } = block.message;
        // The state may have been carried over while the block waited.
        if !check_expected_proposer(view, &block.message)? {
            if !self.proposals().take_allowance(claimed, now.epoch::<P>()) {
                return Err(ImportError::UnverifiableProposer(claimed));
            }
            let expected = view
                .advance(parent_root, slot)?
                .proposer_at(slot)
                .map_err(BlockError::from)?;
            if claimed != expected {
                return Err(BlockError::WrongProposer { claimed, expected }.into());
            }
        }
        self.accept_for_processing(block, source)
    }

    /// `branch` starts with a block whose proposer has had its share for the slot. Returns how many of the
    /// blocks are executed on the word of a later one's signer. Costs one signature check at most.
    pub(crate) fn find_signed_descendant<P: Preset>(
        &self,
        view: &ChainView<P>,
        branch: &[DecodedBlock<P>],
        now: Slot,
    ) -> Result<usize, ImportError> {
        let children = branch.iter().zip(branch.iter().skip(1));
        let descendants = children.take_while(|(parent, child)| {
            !child.is_heavy() && child.message.parent_root == parent.root()
        });
        let is_usable = |block: &DecodedBlock<P>| {
            let header = block.header();
            let root = block.root();
            let proposals = self.proposals();
            header.slot <= now
                && branch.first().is_some_and(|first| {
                    first.message.slot < header.slot
                        && first.message.proposer_index != header.proposer_index
                })
                && proposals.may_process(&header, root, BlockSource::Rpc)
                && proposals.has_allowance(header.proposer_index, now.epoch::<P>())
        };
        let (position, descendant) = (1..)
            .zip(descendants.map(|(_, child)| child))
            .find(|(_, child)| is_usable(child))
            .ok_or(ImportError::RepeatProposal)?;
        verify_proposer_signature(view, descendant)?;
        if self
            .proposals()
            .take_allowance(descendant.message.proposer_index, now.epoch::<P>())
        {
            Ok(position)
        } else {
            Err(ImportError::RepeatProposal)
        }
    }

    /// Stops at the first false signature, before the work that it would have allowed.
    pub(crate) fn apply_state_transition<P: Preset>(
        &self,
        view: &ChainView<P>,
        GossipVerifiedBlock(block): GossipVerifiedBlock<P>,
    ) -> Result<ExecutionPendingBlock<P>, ImportError> {
        let header = block.header();
        let root = block.root();
        // Another copy, or finality, may have got here since the proposal was checked.
        if view.tree.get(&root).is_some() {
            return Err(ImportError::Known);
        }
        if self.proposals().is_invalid(root) {
            return Err(ImportError::KnownInvalid);
        }
        view.tree.validate_block(header.parent_root, header.slot)?;
        let pre_state = view.advance(header.parent_root, header.slot)?;
        let processed =
            ExecutionPendingBlock::new(block.into_inner(), root, pre_state, Signatures::eager());
        Ok(processed.inspect_err(|_| self.note_invalid(root))?)
    }

    pub(crate) fn note_invalid(&self, root: Root) {
        self.proposals().note_invalid(root);
    }

    /// The double proposals that have been found since the last call.
    pub(crate) fn take_evidence(&self) -> Vec<ProposerSlashing> {
        self.proposals().take_evidence()
    }

    pub(crate) fn is_equivocation(&self, header: &BeaconBlockHeader) -> bool {
        self.proposals().is_equivocation(header)
    }

    /// Whether the proposers of the last slots have built on blocks that this node lacks.
    pub(crate) fn has_seen_later_chain(&self, head: Slot, now: Slot) -> bool {
        self.proposals().has_seen_later_chain(head, now)
    }
}

/// False if nothing at hand tells who proposes.
fn check_expected_proposer<P: Preset>(
    view: &ChainView<P>,
    block: &BeaconBlock<P>,
) -> Result<bool, ImportError> {
    let BeaconBlock {
        slot,
        proposer_index: claimed,
        parent_root,
        ..
    } = *block;
    view.tree.validate_block(parent_root, slot)?;
    match view.proposer_on(parent_root, slot) {
        Some(expected) if expected != claimed => {
            Err(BlockError::WrongProposer { claimed, expected }.into())
        }
        expected => Ok(expected.is_some()),
    }
}

fn proposer_key<'a, P: Preset>(
    view: &'a ChainView<P>,
    block: &BeaconBlock<P>,
) -> Result<&'a PublicKey, ImportError> {
    let proposer = block.proposer_index;
    let parents_keys = view.keys_after(block.parent_root);
    parents_keys
        .unwrap_or(view.head_state.keys())
        .get(proposer.as_usize())
        .map_err(|_| match parents_keys {
            // A node that is behind, or on another branch, may not know the proposer yet.
            None => ImportError::UnverifiableProposer(proposer),
            Some(_) => BlockError::from(StateError::UnknownValidator(proposer)).into(),
        })
}

fn verify_proposer_signature<P: Preset>(
    view: &ChainView<P>,
    block: &DecodedBlock<P>,
) -> Result<(), ImportError> {
    let key = proposer_key(view, &block.message)?;
    let domain = view
        .head_state
        .signing_domain(DomainType::BeaconProposer, block.message.slot.epoch::<P>());
    let message = Message::new(compute_signing_root(&block.header(), domain));
    if Signature::from_bytes(&block.signature)
        .is_ok_and(|signature| signature.verify(&key.into(), &message))
    {
        Ok(())
    } else {
        Err(BlockError::InvalidSignature(Signed::Block).into())
    }
}
