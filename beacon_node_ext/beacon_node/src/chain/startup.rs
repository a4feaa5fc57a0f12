//! Where a chain starts: at genesis, at a trusted checkpoint, or where its database left off.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use state_processing::{State, genesis_block, upgrade_to_wonderboom};
use store::Store;
use tree_hash::TreeHash;
use types::{
    BeaconBlockHeader, BeaconState, Config, Epoch, ForkName, Preset, Root, SignedBeaconBlock, Slot,
    SlotCheckpoint,
};

/// A trusted finalized block and its post-state.
pub(crate) struct Anchor<P: Preset> {
    pub(crate) block: SignedBeaconBlock<P>,
    pub(crate) state: BeaconState<P>,
}

/// What a chain is opened from.
pub(crate) struct StartupInputs<P: Preset> {
    pub(crate) store: Store<P>,
    pub(crate) config: Arc<Config>,
    pub(crate) genesis: BeaconState<P>,
    /// Used only if the database is empty.
    pub(crate) checkpoint: Option<Anchor<P>>,
}

/// Marks an error whose cause is the genesis state or the checkpoint, and not the database.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadStartingPoint {
    #[error("the genesis state is invalid")]
    Genesis,
    #[error("the checkpoint is from another network")]
    ForeignCheckpoint,
    #[error("the checkpoint's state is not its block's")]
    MismatchedCheckpoint,
    #[error("the checkpoint's state is invalid")]
    InvalidCheckpoint,
}

/// The blocks from which an opened chain continues.
pub(super) struct StartingPoint<P: Preset> {
    pub(super) genesis_root: Root,
    /// The block of the latest state snapshot on disk.
    pub(super) anchor: SlotCheckpoint,
    /// That block's post-state, if it has just been computed.
    pub(super) state: Option<State<P>>,
}

fn root_of<P: Preset>(genesis: &BeaconState<P>) -> Root {
    BeaconBlockHeader {
        state_root: genesis.tree_hash_root(),
        ..genesis.latest_block_header
    }
    .tree_hash_root()
}

/// Upgrades a Fulu genesis state if the network forks at genesis, so that generators that know only
/// Fulu can be used. Otherwise checks that the state's fork is the configured one.
fn upgraded<P: Preset>(genesis: BeaconState<P>, config: &Arc<Config>) -> Result<BeaconState<P>> {
    let version = genesis.fork.current_version;
    let is_forked = config.fork_name_at(Epoch(0)) != ForkName::Fulu;
    if is_forked && genesis.wonderboom.is_none() && version == config.fulu_fork_version {
        let mut state = State::new(genesis, config.clone())?;
        upgrade_to_wonderboom(&mut state)?;
        state.root()?;
        return Ok(BeaconState::clone(&state));
    }
    let fork = config.fork_name_at(Epoch(0));
    let expected = config.compute_fork_version(Epoch(0));
    ensure!(
        (genesis.fork_name(), version) == (fork, expected),
        "it is a {} state with fork version {version}, but config.yaml starts in {fork} with {expected}",
        genesis.fork_name()
    );
    Ok(genesis)
}

/// The block whose post-state is `genesis`.
pub(crate) fn genesis_block_of<P: Preset>(
    genesis: BeaconState<P>,
    config: &Arc<Config>,
) -> Result<SignedBeaconBlock<P>> {
    let mut state = State::new(upgraded(genesis, config)?, config.clone())?;
    Ok(genesis_block(&mut state)?)
}

/// Writes the first block and state to an empty database, or checks that a used one is from this
/// network.
pub(super) fn initialize_store<P: Preset>(
    store: &Store<P>,
    config: &Arc<Config>,
    genesis: BeaconState<P>,
    checkpoint: Option<Anchor<P>>,
) -> Result<StartingPoint<P>> {
    const INVALID: BadStartingPoint = BadStartingPoint::Genesis;
    let genesis = upgraded(genesis, config).context(INVALID)?;
    let genesis_root = root_of(&genesis);
    if let Some(anchor) = store.latest_snapshot(Slot(u64::MAX))? {
        ensure!(
            store
                .latest_block(Slot(0))?
                .is_none_or(|block| block.root == genesis_root),
            "it is from another network: its genesis block is not {genesis_root}"
        );
        return Ok(StartingPoint {
            genesis_root,
            anchor,
            state: None,
        });
    }
    let (block, state) = match checkpoint {
        Some(Anchor { block, state }) => {
            let network =
                |state: &BeaconState<P>| (state.genesis_time, state.genesis_validators_root);
            ensure!(
                network(&state) == network(&genesis),
                BadStartingPoint::ForeignCheckpoint
            );
            ensure!(
                state.tree_hash_root() == block.message.state_root,
                BadStartingPoint::MismatchedCheckpoint
            );
            (
                block,
                State::new(state, config.clone()).context(BadStartingPoint::InvalidCheckpoint)?,
            )
        }
        None => {
            let mut state = State::new(genesis, config.clone()).context(INVALID)?;
            let block = genesis_block(&mut state).context(INVALID)?;
            (block, state)
        }
    };
    let anchor = SlotCheckpoint {
        slot: block.message.slot,
        root: block.message.tree_hash_root(),
    };
    // A crash may have left the block of an earlier try.
    let leftovers = store.blocks_from(Slot(0), usize::MAX)?;
    store.delete_blocks(&leftovers)?;
    store.put_block(anchor.root, &block, &[])?;
    store.put_snapshot(anchor.root, &state)?;
    Ok(StartingPoint {
        genesis_root,
        anchor,
        state: Some(state),
    })
}
