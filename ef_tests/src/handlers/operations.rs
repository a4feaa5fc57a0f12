//! `operations`: applies one of a block's operations to a state.

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use ssz::Decode;
use state_processing::block::*;
use state_processing::{BlockError, Signatures, State};
use types::Preset;

use crate::case::Case;

#[derive(Deserialize)]
struct Execution {
    execution_valid: bool,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let name = case.handler;
    match name {
        "attestation" => apply::<P, _>(case, name, process_attestation),
        "attester_slashing" => apply::<P, _>(case, name, process_attester_slashing),
        "proposer_slashing" => apply::<P, _>(case, name, process_proposer_slashing),
        "voluntary_exit" => apply::<P, _>(case, name, process_voluntary_exit),
        "sync_aggregate" => apply::<P, _>(case, name, process_sync_aggregate),
        "vote_aggregates" => apply::<P, Vec<_>>(case, name, |state, op, signatures| {
            process_vote_aggregates(state, op, signatures)
        }),
        "region_change" => apply::<P, _>(case, name, process_region_change),
        "vote_slashing" => apply::<P, _>(case, name, process_vote_slashing),
        "cross_fork_slashing" => apply::<P, _>(case, name, process_cross_fork_slashing),
        "bls_to_execution_change" => {
            apply::<P, _>(case, "address_change", process_bls_to_execution_change)
        }
        "block_header" => apply::<P, _>(case, "block", |state, block, _| {
            process_block_header(state, block)
        }),
        "withdrawals" => apply::<P, _>(case, "execution_payload", |state, op, _| {
            process_withdrawals(state, op)
        }),
        "deposit_request" => apply::<P, _>(case, name, |state, op, _| {
            Ok(process_deposit_request(state, op)?)
        }),
        "withdrawal_request" => apply::<P, _>(case, name, |state, op, _| {
            Ok(process_withdrawal_request(state, op)?)
        }),
        "consolidation_request" => apply::<P, _>(case, name, |state, op, _| {
            Ok(process_consolidation_request(state, op)?)
        }),
        "execution_payload" => {
            let body = case.ssz("body")?;
            let engine = case.yaml::<Execution>("execution")?;
            case.check_transition::<P>(["pre", "post"], |state| {
                process_execution_payload(state, &body)?;
                ensure!(
                    engine.execution_valid,
                    "the execution layer refused the payload"
                );
                Ok(())
            })
        }
        _ => bail!("there is no handler for operations/{name}"),
    }
}

fn apply<P: Preset, T: Decode>(
    case: &Case<'_>,
    file: &str,
    process: impl FnOnce(&mut State<P>, &T, &mut Signatures) -> Result<(), BlockError>,
) -> Result<()> {
    let operation = case.ssz(file)?;
    let mut signatures = case.meta()?.signatures();
    case.check_transition(["pre", "post"], |state| {
        process(state, &operation, &mut signatures)?;
        Ok(signatures.verify()?)
    })
}
