//! Block verification. Each stage is a type, and only the last can be imported.
//!
//! | Type | What has been verified |
//! | --- | --- |
//! | [`DecodedBlock`] | Its SSZ encoding |
//! | [`AuthenticatedBlock`] | Its parent is known, and the validator that it names signed it |
//! | [`GossipVerifiedBlock`] | That validator is the slot's proposer, and every other gossip rule holds |
//! | [`ExecutionPendingBlock`] | The state transition; only the payload is left |
//!
//! Cheap checks come first, and no state is touched before a signature has been verified.

mod decoded_block;
mod observed_proposals;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bls::{Message, PublicKey, Signature};
use execution::{EngineError, PayloadError};
use network::MessageAcceptance;
use state_processing::{BlockError, Signatures, Signed, State, StateError, apply_block};
use types::{
    BeaconBlock, BeaconBlockHeader, DomainType, ExecutionPayloadHeader, ForkName, Preset,
    ProposerSlashing, Root, SignedBeaconBlock, Slot, SlotCheckpoint, ValidatorIndex,
    compute_signing_root,
};

pub(crate) use self::decoded_block::{DecodedBlock, VERIFICATION_BUDGET};
use self::observed_proposals::{BlockFault, ObservedProposals};
use super::BeaconChainView;

/// Signed headers are kept for this many slots behind finality.
const HEADER_RETENTION_SLOTS: u64 = 64;
/// The most stored blocks of one slot that are searched for a double proposal.
const MAX_STORED_BLOCKS_PER_SLOT: usize = 8;

/// Why a block was not imported.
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
    /// The block does not fit in the block tree. With `UnknownParent`, its signature is valid.
    #[error(transparent)]
    Position(#[from] fork_choice::Error),
    #[error("its parent {0} has failed the state transition")]
    InvalidParent(Root),
    #[error("its parent {0} has an invalid payload")]
    InvalidParentPayload(Root),
    #[error("its parent {0} does not descend from the finalized checkpoint")]
    NotFromFinalized(Root),
    /// The proposer cannot be checked without more work than the sender or signer is allowed.
    #[error("nothing that this node holds shows that validator {0} may propose it")]
    UnverifiableProposer(ValidatorIndex),
    #[error(transparent)]
    Invalid(#[from] BlockError),
    #[error(transparent)]
    Payload(#[from] PayloadError),
    /// The execution client gave no status. The block will be fetched again.
    #[error(transparent)]
    Engine(#[from] EngineError),
    /// This node's fault, not the block's.
    #[error("{0:#}")]
    Internal(#[from] anyhow::Error),
}

impl ImportError {
    /// The validation result for a gossiped block that has failed with this error.
    pub(crate) fn acceptance(&self) -> MessageAcceptance {
        match self {
            Self::Invalid(_)
            | Self::Payload(_)
            | Self::InvalidParent(_)
            | Self::NotFromFinalized(_)
            | Self::Position(fork_choice::Error::NotAfterParent { .. }) => {
                MessageAcceptance::Reject
            }
            Self::Known | Self::Engine(_) | Self::Internal(_) => MessageAcceptance::Ignore,
            _ => MessageAcceptance::Suspect,
        }
    }
}

/// How a block reached this node, which decides how many versions of one proposal are processed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockSource {
    /// From gossip or this node's validator client. Only the proposer's first block for the slot is
    /// processed.
    Gossip,
    /// Requested because a peer's chain builds on it. It may be its proposer's second for the slot.
    Rpc,
    /// Requested, and another validator has signed a descendant. Any version is processed.
    RpcWithDescendant,
}

/// A block with a known parent, signed by the validator that it names.
pub(crate) enum AuthenticatedBlock<P: Preset> {
    /// Its signer is the slot's proposer.
    GossipVerified(GossipVerifiedBlock<P>),
    /// Its signer has yet to be compared with the slot's proposer.
    AfterGap(BlockAfterGap<P>),
}

/// A block whose parent is so old that finding the slot's proposer takes epoch transitions.
pub(crate) struct BlockAfterGap<P: Preset>(DecodedBlock<P>, BlockSource);

/// A block signed by its slot's proposer. It may be forwarded.
pub(crate) struct GossipVerifiedBlock<P: Preset>(DecodedBlock<P>);

/// A block that passes every consensus rule. The execution layer has yet to verify its payload.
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
    /// Applies the block to `state`, its parent's state advanced to the block's slot.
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

/// Takes blocks through the stages. It must not be used from a rayon thread.
#[derive(Default)]
pub(crate) struct BlockVerifier(Mutex<ObservedProposals>);

impl BlockVerifier {
    fn proposals(&self) -> MutexGuard<'_, ObservedProposals> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The spec's `validate_beacon_block_gossip`, for at most one hash of the block and one
    /// signature check.
    ///
    /// The expected proposer's first block for a slot is always checked. Any other block can still
    /// be slashing evidence or lead to a missing parent, so it is checked while the sender's
    /// `budget` covers its weight.
    pub(crate) fn verify_block_for_gossip<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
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
        let expected_proposer = check_expected_proposer(view, &block.message)
            .and_then(|is_known| check_body(view, &block.message).map(|()| is_known));
        if !matches!(expected_proposer, Ok(true))
            || self.proposals().has_processed(slot, proposer_index)
        {
            let Some(left) = budget.checked_sub(block.weight()) else {
                return Err(match expected_proposer {
                    Err(error) if error.acceptance() == MessageAcceptance::Reject => error,
                    Ok(true) => ImportError::RepeatProposal,
                    _ => ImportError::UnverifiableProposer(proposer_index),
                });
            };
            *budget = left;
        }
        self.check_not_known(view, &block, source)?;
        verify_block_signature(view, &block)?;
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
                // Sync finds a branch's first block by the error for an unknown parent.
                if is_orphan && source == BlockSource::Gossip {
                    self.check_missing_parent(view, &block.message)?;
                }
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

    /// Fails if this node knows why the block's parent is not in fork choice.
    fn check_missing_parent<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
        block: &BeaconBlock<P>,
    ) -> Result<(), ImportError> {
        let parent = block.parent_root;
        let is_dropped = view.invalid.contains(parent);
        let fault = self.proposals().fault(parent);
        let fault = fault.or(is_dropped.then_some(BlockFault::Payload));
        match fault {
            Some(BlockFault::Consensus) => return Err(ImportError::InvalidParent(parent)),
            Some(BlockFault::Payload) => return Err(ImportError::InvalidParentPayload(parent)),
            None => {}
        }
        // After the fork, an honest peer need only lag by two slots to be behind finality.
        let config = view.head_state.config();
        if config.fork_name_at(block.slot.epoch::<P>()) == ForkName::Fulu
            && bypasses_finalized_block(view, parent)?
        {
            return Err(ImportError::NotFromFinalized(parent));
        }
        Ok(())
    }

    /// Fails if the block is stored, known to be invalid, or a repeat proposal that can add no
    /// evidence.
    fn check_not_known<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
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
        if proposals.is_invalid(root) || view.invalid.contains(root) {
            return Err(ImportError::KnownInvalid);
        }
        if proposals.is_equivocation(&header) && !proposals.may_process(&header, root, source) {
            return Err(ImportError::RepeatProposal);
        }
        Ok(())
    }

    /// Records a validly signed header, to detect double proposals. After a restart the earlier
    /// headers are only in the database, so that is searched too.
    fn observe<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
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

    /// Counts the block towards the limit on versions of one proposal.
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

    /// Advances the parent's state over the gap to find the slot's proposer. Only the signature
    /// justifies that work, so it takes the signer's allowance for this epoch.
    pub(crate) fn verify_proposer_after_gap<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
        BlockAfterGap(block, source): BlockAfterGap<P>,
        now: Slot,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let BeaconBlock {
            slot,
            proposer_index: claimed,
            parent_root,
            ..
        } = block.message;
        // The state may have been advanced while the block waited.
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

    /// For a `branch` whose first block exceeds the limit on versions of one proposal: finds a
    /// descendant signed by another validator, and takes that validator's allowance. Returns the
    /// number of blocks before the descendant, which may then be processed. Costs at most one
    /// signature check.
    pub(crate) fn find_signed_descendant<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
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
        verify_block_signature(view, descendant)?;
        if self
            .proposals()
            .take_allowance(descendant.message.proposer_index, now.epoch::<P>())
        {
            Ok(position)
        } else {
            Err(ImportError::RepeatProposal)
        }
    }

    /// Runs the state transition. Signatures are verified eagerly, so an invalid one stops it
    /// before the work that depends on it.
    pub(crate) fn apply_state_transition<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
        GossipVerifiedBlock(block): GossipVerifiedBlock<P>,
    ) -> Result<ExecutionPendingBlock<P>, ImportError> {
        let header = block.header();
        let root = block.root();
        // Since gossip verification, another copy may have been imported or finality may have
        // moved.
        if view.tree.get(&root).is_some() {
            return Err(ImportError::Known);
        }
        if self.proposals().is_invalid(root) || view.invalid.contains(root) {
            return Err(ImportError::KnownInvalid);
        }
        view.tree.validate_block(header.parent_root, header.slot)?;
        let pre_state = view.advance(header.parent_root, header.slot)?;
        let processed =
            ExecutionPendingBlock::new(block.into_inner(), root, pre_state, Signatures::eager());
        Ok(processed.inspect_err(|_| self.note_failed(root))?)
    }

    /// Remembers that a block's payload is invalid, so that it is not processed again.
    pub(crate) fn note_invalid(&self, root: Root) {
        self.proposals().note_invalid(root, BlockFault::Payload);
    }

    /// Remembers that a block has failed the state transition.
    pub(crate) fn note_failed(&self, root: Root) {
        self.proposals().note_invalid(root, BlockFault::Consensus);
    }

    /// Whether the block is remembered to have failed the state transition.
    pub(crate) fn has_failed(&self, root: Root) -> bool {
        self.proposals().fault(root) == Some(BlockFault::Consensus)
    }

    /// The double proposals that have been found since the last call.
    pub(crate) fn take_evidence(&self) -> Vec<ProposerSlashing> {
        self.proposals().take_evidence()
    }

    /// Whether this header's proposer has signed two blocks for its slot.
    pub(crate) fn is_equivocation(&self, header: &BeaconBlockHeader) -> bool {
        self.proposals().is_equivocation(header)
    }

    /// Whether the proposers of the last slots have built on blocks that this node lacks.
    pub(crate) fn has_seen_later_chain(&self, head: Slot, now: Slot) -> bool {
        self.proposals().has_seen_later_chain(head, now)
    }
}

/// Checks the block's parent and proposer index. Returns false if the expected proposer is not
/// known without advancing a state.
fn check_expected_proposer<P: Preset>(
    view: &BeaconChainView<P>,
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

/// Checks the payload's timestamp and the number of blobs, which depend only on the slot.
fn check_body<P: Preset>(
    view: &BeaconChainView<P>,
    block: &BeaconBlock<P>,
) -> Result<(), ImportError> {
    let state = &view.head_state;
    let claimed = block.body.execution_payload.timestamp;
    let expected = state
        .compute_time_at_slot(block.slot)
        .map_err(BlockError::from)?;
    if claimed != expected {
        return Err(BlockError::WrongPayloadTimestamp { claimed, expected }.into());
    }
    let count = block.body.blob_kzg_commitments.len() as u64;
    let limit = state.config().max_blobs_at(block.slot.epoch::<P>());
    if count > limit {
        return Err(BlockError::TooManyBlobs { count, limit }.into());
    }
    Ok(())
}

/// Whether the stored chain of `root` reaches the finalized slot outside fork choice. The only
/// blocks that this reads are those imported since `view` was published.
fn bypasses_finalized_block<P: Preset>(
    view: &BeaconChainView<P>,
    mut root: Root,
) -> anyhow::Result<bool> {
    while view.tree.get(&root).is_none() {
        let slot = view.store().slot_of(root)?;
        if slot.is_some_and(|slot| slot <= view.finality.finalized.slot) {
            return Ok(true);
        }
        let Some(block) = view.store().block(root)? else {
            break;
        };
        root = block.message.parent_root;
    }
    Ok(false)
}

fn proposer_key<'a, P: Preset>(
    view: &'a BeaconChainView<P>,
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

fn verify_block_signature<P: Preset>(
    view: &BeaconChainView<P>,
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
