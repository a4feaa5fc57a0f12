//! `epoch_processing`: one step of `process_epoch`, and the whole of it where the case has both.

use anyhow::{Result, bail};
use state_processing::epoch::*;
use types::Preset;

use crate::case::Case;

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let step = match case.handler {
        "justification_and_finalization" => process_justification_and_finalization::<P>,
        "inactivity_updates" => process_inactivity_updates,
        "rewards_and_penalties" => process_rewards_and_penalties,
        "registry_updates" => process_registry_updates,
        "slashings" => process_slashings,
        "eth1_data_reset" => process_eth1_data_reset,
        "pending_deposits" => process_pending_deposits,
        "pending_consolidations" => process_pending_consolidations,
        "effective_balance_updates" => process_effective_balance_updates,
        "slashings_reset" => process_slashings_reset,
        "randao_mixes_reset" => process_randao_mixes_reset,
        "historical_summaries_update" => process_historical_summaries_update,
        "participation_flag_updates" => process_participation_flag_updates,
        "sync_committee_updates" => process_sync_committee_updates,
        "proposer_lookahead" => process_proposer_lookahead,
        "window_rewards" => process_window_rewards,
        "tree_weights" => process_tree_weights,
        "region_updates" => process_region_updates,
        name => bail!("there is no handler for epoch_processing/{name}"),
    };
    case.check_transition(["pre", "post"], |state| Ok(step(state)?))?;
    if case.has("pre_epoch.ssz_snappy") {
        case.check_transition::<P>(["pre_epoch", "post_epoch"], |state| {
            Ok(process_epoch(state)?)
        })?;
    }
    Ok(())
}
