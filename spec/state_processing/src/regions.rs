//! Geographic self-selection: changing a region, and losing it.
//!
//! Implements block and epoch processing in `spec/wonderboom/regions.md`.

use bitmap::{EncodingError, roaring};
use types::{
    BitSet, DomainType, Epoch, Preset, Region, RegionChange, RegionalState, RegistryList, Root,
    SignedRegionChange, Slot, compute_signing_root,
};

use crate::error::require;
use crate::{BlockError, Signatures, Signed, State, StateError};

const NO_REGIONS: StateError = StateError::Inconsistent("it has no regions");

/// The validators that a change names, if it can go in a block in `epoch`. `validators` is the size
/// of the registry. The signature is not checked.
pub fn validate_region_change(
    change: &RegionChange,
    epoch: Epoch,
    validators: usize,
) -> Result<BitSet, BlockError> {
    require(
        change.epoch == epoch,
        BlockError::RegionChangeWrongEpoch {
            change: change.epoch,
            block: epoch,
        },
    )?;
    require(
        Region(change.region).is_well_formed_region(),
        BlockError::MalformedRegion(Region(change.region)),
    )?;
    let signers =
        roaring::decode_bitmap(&change.validators, validators).map_err(EncodingError::from)?;
    require(!signers.is_empty(), EncodingError::NoSigners)?;
    Ok(signers)
}

fn compute_region_change_root<P: Preset>(state: &State<P>, change: &RegionChange) -> Root {
    compute_signing_root(
        change,
        state.get_domain(DomainType::RegionChange, change.epoch),
    )
}

/// Checks a change, adds its signature to `signatures`, and returns the validators that it names.
fn verify_region_change<P: Preset>(
    state: &State<P>,
    SignedRegionChange { message, signature }: &SignedRegionChange,
    signatures: &mut Signatures,
) -> Result<BitSet, BlockError> {
    let signers =
        validate_region_change(message, state.get_current_epoch(), state.validators.len())?;
    let root = compute_region_change_root(state, message);
    signatures.add(Signed::RegionChange, root, signature, || {
        Ok(state.pubkeys.sum(signers.iter())?)
    })?;
    Ok(signers)
}

/// Registers the change's region for each validator that it names.
pub fn process_region_change<P: Preset>(
    state: &mut State<P>,
    signed_change: &SignedRegionChange,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let signers = verify_region_change(state, signed_change, signatures)?;
    let regional = state
        .wonderboom_mut()?
        .regional
        .as_mut()
        .ok_or(NO_REGIONS)?;
    Ok(set_regions(
        &mut regional.regions,
        &signers,
        signed_change.message.region,
    )?)
}

/// The validators that are still registered in their region of this epoch's trees, and have had no
/// vote included for `WONDERBOOM_REGION_PATIENCE` slots in a row.
fn get_unheard_indices<P: Preset>(state: &State<P>) -> Result<BitSet, StateError> {
    let votes = state.wonderboom()?;
    let epoch = state.get_current_epoch();
    let RegionalState {
        regions,
        tree_regions,
        ..
    } = state.regional().ok_or(NO_REGIONS)?;
    // A validator that has changed its region since these trees were fixed keeps the new one.
    let placed = tree_regions
        .iter()
        .zip(regions)
        .enumerate()
        .filter(|(_, (then, now))| **then != 0 && then == now);
    let placed = BitSet::from_members(0, placed.map(|(index, _)| index))
        .intersection(state.get_active_validator_indices(epoch)?);

    // The epoch's last slot is left out, since no vote for it can be included yet. So is a slot
    // with no vote at all, which shows an outage and not censorship.
    let slots =
        epoch.start_slot::<P>()?.0..epoch.safe_add(1)?.start_slot::<P>()?.0.saturating_sub(1);
    let records: Vec<_> = slots
        .filter_map(|slot| votes.get_slot_votes(Slot(slot)))
        .filter(|record| !record.included.is_empty())
        .collect();
    let mut unheard = BitSet::default();
    for run in records.windows(state.config.wonderboom_region_patience.max(1) as usize) {
        let mut absent = placed.clone();
        for record in run {
            absent = absent.difference(&record.included);
        }
        unheard.union_with(&absent);
    }
    Ok(unheard)
}

/// Sends validators that may be censored in their region back to random placement, and fixes the
/// regions for the trees whose seed is fixed now.
pub fn process_region_updates<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let unheard = get_unheard_indices(state)?;
    let regional = state
        .wonderboom_mut()?
        .regional
        .as_mut()
        .ok_or(NO_REGIONS)?;
    set_regions(&mut regional.regions, &unheard, 0)?;
    regional.regions.apply_updates()?;
    regional.tree_regions =
        std::mem::replace(&mut regional.next_tree_regions, regional.regions.clone());
    Ok(())
}

fn set_regions(
    regions: &mut RegistryList<u32>,
    validators: &BitSet,
    region: u32,
) -> Result<(), StateError> {
    for index in validators.iter() {
        while regions.len() <= index {
            regions.push(0)?;
        }
        *regions
            .get_mut(index)
            .ok_or(StateError::UnknownValidator(index.into()))? = region;
    }
    Ok(())
}

impl<P: Preset> State<P> {
    /// By validator index, the regions that shape the trees of the current or the next epoch. A
    /// validator past the end has none.
    pub fn tree_regions(&self, epoch: Epoch) -> Result<Vec<Region>, StateError> {
        let Some(regional) = self.regional() else {
            return Ok(Vec::new());
        };
        let regions = match epoch.0.checked_sub(self.get_current_epoch().0) {
            Some(0) => &regional.tree_regions,
            Some(1) => &regional.next_tree_regions,
            _ => {
                return Err(StateError::EpochOutOfRange {
                    state: self.get_current_epoch(),
                    wanted: epoch,
                });
            }
        };
        Ok(regions.iter().copied().map(Region).collect())
    }
}
