//! Putting a block together from the chain, the pools and the execution layer.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use api::ProposerPreparation;
use execution::BuiltPayload;
use slog::debug;
use types::*;

use crate::Node;
use crate::chain::{Draft, Filling};

pub(crate) struct Produced<P: Preset> {
    pub(crate) block: BeaconBlock<P>,
    /// What the proposer earns on the beacon chain.
    pub(crate) reward: Gwei,
    /// What its fee recipient earns, in Wei.
    pub(crate) payload_value: U256,
}

/// The proposers that validator clients have announced.
pub(crate) struct FeeRecipients {
    announced: Mutex<HashMap<ValidatorIndex, Address>>,
    default: Address,
}

impl FeeRecipients {
    pub(crate) fn new(default: Address) -> Self {
        Self { announced: Mutex::default(), default }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<ValidatorIndex, Address>> {
        self.announced.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The zero address stands for the default.
    pub(crate) fn announce(&self, proposers: impl Iterator<Item = ProposerPreparation>) {
        let or_default = |address: Address| if address.is_zero() { self.default } else { address };
        self.lock().extend(proposers.map(|it| (it.validator_index, or_default(it.fee_recipient))));
    }

    fn of(&self, proposer: ValidatorIndex) -> Option<Address> {
        self.lock().get(&proposer).copied()
    }
}

impl<P: Preset> Node<P> {
    /// If the slot's proposer is one of this node's, gives an external client time to fill its payload.
    pub(crate) async fn prepare_payload(self: Arc<Self>, slot: Slot) {
        let (Some(engine), now) = (self.execution.engine(), self.now()) else { return };
        let prepare = async {
            let draft = move |chain: &mut crate::chain::Chain<P>| -> Result<_> {
                chain.parents(slot, now)?.pop().map(|head| chain.draft(head, slot)).transpose()
            };
            if let Some(draft) = self.chain.call(draft).await??
                && let Some(recipient) = self.fee_recipients.of(draft.proposer_index)
            {
                engine
                    .prepare_payload(
                        self.view().payload_heads(&draft.state)?,
                        &draft.payload_attributes(recipient)?,
                    )
                    .await?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = prepare.await {
            debug!(self.log, "Could not prepare a payload"; "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    pub(crate) async fn produce_block(&self, slot: Slot, filling: Filling) -> Result<Produced<P>> {
        let (now, mut outcome) = (self.now(), Err(anyhow!("there is no block to build on")));
        for parent in self.in_slot(slot, move |chain| chain.parents(slot, now)).await? {
            outcome = async {
                self.fill(self.chain.call(move |chain| chain.draft(parent, slot)).await??, filling).await
            }
            .await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn fill(&self, draft: Draft<P>, filling: Filling) -> Result<Produced<P>> {
        let recipient = self.fee_recipients.of(draft.proposer_index).unwrap_or(self.fee_recipients.default);
        let (attributes, heads) =
            (draft.payload_attributes(recipient)?, self.view().payload_heads(&draft.state)?);
        let (for_pools, proposer) = (draft.clone(), self.proposer.clone());
        let (built, body) = tokio::join!(
            self.execution.build(&draft.state.latest_execution_payload_header, heads, attributes),
            self.pools.call(move |pools| pools.pack(&for_pools)),
        );
        let BuiltPayload { payload, requests, value } = built?;
        let body = BeaconBlockBody { execution_payload: payload, execution_requests: requests, ..body? };
        let (block, reward) =
            self.chain.call(move |chain| chain.finish(draft, body, filling, &*proposer)).await??;
        Ok(Produced { block, reward, payload_value: value })
    }
}
