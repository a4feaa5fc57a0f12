//! Builds a block from the chain, the pools and the execution layer, as in
//! spec/wonderboom/validator.md.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use api::ProposerPreparation;
use execution::{BuiltPayload, EngineError};
use slog::{debug, warn};
use state_processing::State;
use types::{
    Address, BeaconBlock, BeaconBlockBody, Gwei, Preset, Slot, U256, ValidatorIndex, VoteAggregate,
};

use crate::Node;
use crate::chain::{BeaconChainView, Parent, PartialBlock, ProposerInputs};

/// An unsigned block and its value.
pub(crate) struct ProducedBlock<P: Preset> {
    pub(crate) block: BeaconBlock<P>,
    /// What the proposer earns on the beacon chain.
    pub(crate) reward: Gwei,
    /// What its fee recipient earns, in Wei.
    pub(crate) payload_value: U256,
}

/// The fee recipient of each proposer that a validator client has registered.
pub(crate) struct FeeRecipients {
    announced: Mutex<HashMap<ValidatorIndex, Address>>,
    /// The latest slot whose proposer is a validator client's that names no recipient.
    unnamed_slot: AtomicU64,
    default: Address,
}

impl FeeRecipients {
    pub(crate) fn new(default: Address) -> Self {
        Self {
            announced: Mutex::default(),
            unnamed_slot: AtomicU64::new(0),
            default,
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<ValidatorIndex, Address>> {
        self.announced
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Registers proposers. The zero address selects the default recipient.
    pub(crate) fn announce(&self, proposers: impl Iterator<Item = ProposerPreparation>) {
        let or_default = |address: Address| {
            if address.is_zero() {
                self.default
            } else {
                address
            }
        };
        self.lock()
            .extend(proposers.map(|it| (it.validator_index, or_default(it.fee_recipient))));
    }

    /// Notes that the block of `slot` will be asked for, though its proposer is not registered.
    pub(crate) fn expect_proposal(&self, slot: Slot) {
        self.unnamed_slot.store(slot.0, Ordering::Relaxed);
    }

    fn of(&self, proposer: ValidatorIndex) -> Option<Address> {
        self.lock().get(&proposer).copied()
    }

    /// The proposer's recipient if it is registered, and otherwise the node's own.
    pub(crate) fn or_default(&self, proposer: ValidatorIndex) -> Address {
        self.of(proposer).unwrap_or(self.default)
    }

    /// The recipient to prepare a payload for, if the block is expected to be asked for here.
    fn expected(&self, proposer: ValidatorIndex, slot: Slot) -> Option<Address> {
        let is_expected = self.unnamed_slot.load(Ordering::Relaxed) == slot.0;
        self.of(proposer).or(is_expected.then_some(self.default))
    }
}

impl<P: Preset> Node<P> {
    /// If the proposer of `slot` is expected here, has an external execution client start
    /// building its payload.
    pub(crate) async fn prepare_payload(self: Arc<Self>, slot: Slot) {
        let Some(engine) = self.execution.engine() else {
            return;
        };
        let now = self.now();
        let prepare = async {
            let partial_block = move |view: &BeaconChainView<P>| {
                view.get_proposal_parents(slot, now)?
                    .pop()
                    .map(|head| view.partial_block(head, slot))
                    .transpose()
            };
            if let Some(partial_block) = self.run_duty_job(partial_block).await?
                && let Some(recipient) = self
                    .fee_recipients
                    .expected(partial_block.proposer_index, slot)
            {
                engine
                    .prepare_payload(
                        self.view().forkchoice_state(&partial_block.state)?,
                        &partial_block.payload_attributes(recipient)?,
                    )
                    .await?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = prepare.await {
            debug!(self.log, "Could not prepare a payload";
                "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    /// Builds the block for `slot` on the first candidate parent that gives a valid one.
    pub(crate) async fn produce_block(
        &self,
        slot: Slot,
        inputs: ProposerInputs,
    ) -> Result<ProducedBlock<P>> {
        let now = self.now();
        let mut outcome = Err(anyhow!("there is no block to build on"));
        // The pools pack one block at a time, however many callers there are.
        let _guard = self.production_lock.lock().await;
        for parent in self
            .run_duty_job_in_slot(slot, move |view| view.get_proposal_parents(slot, now))
            .await?
        {
            outcome = self.produce_block_on(parent, slot, inputs).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn produce_block_on(
        &self,
        parent: Parent,
        slot: Slot,
        inputs: ProposerInputs,
    ) -> Result<ProducedBlock<P>> {
        let partial_block = self
            .run_duty_job(move |view| view.partial_block(parent, slot))
            .await?;
        self.complete_block(partial_block, inputs).await
    }

    async fn complete_block(
        &self,
        partial_block: PartialBlock<P>,
        inputs: ProposerInputs,
    ) -> Result<ProducedBlock<P>> {
        let recipient = self.fee_recipients.or_default(partial_block.proposer_index);
        let attributes = partial_block.payload_attributes(recipient)?;
        let forkchoice = self.view().forkchoice_state(&partial_block.state)?;
        let parent_payload = &partial_block.state.latest_execution_payload_header;
        // A payload that comes after its slot would only hold up the next proposal.
        let build = tokio::time::timeout(
            self.clock
                .until(partial_block.state.slot, self.clock.slot_ms()),
            self.execution.build(parent_payload, forkchoice, attributes),
        );
        let (built, body) = tokio::join!(build, self.pack_body(&partial_block));
        let BuiltPayload {
            payload,
            requests,
            value,
        } = built.map_err(|_| EngineError::Timeout("engine_getPayload"))??;
        let body = BeaconBlockBody {
            execution_payload: payload,
            execution_requests: requests,
            ..body?
        };
        let (block, reward) = self
            .run_duty_job(move |_| partial_block.finish(body, inputs))
            .await?;
        Ok(ProducedBlock {
            block,
            reward,
            payload_value: value,
        })
    }

    /// Builds a body with the attestations, operations and votes from the pools.
    async fn pack_body(&self, partial_block: &PartialBlock<P>) -> Result<BeaconBlockBody<P>> {
        let for_pools = partial_block.clone();
        let state = partial_block.state.clone();
        let mut body = self.pools.call(move |pools| pools.pack(&for_pools)).await?;
        if let Some(mut votes) = body.wonderboom.take() {
            let proof = self
                .find_proof(state.clone(), votes.count_bitmap_bytes())
                .await;
            votes = self
                .votes
                .call(move |pool| {
                    pool.get_block_votes(&state, proof, &mut votes)
                        .map(|()| votes)
                })
                .await??;
            votes.vote_aggregates = self
                .proposer
                .choose_votes(votes.vote_aggregates.to_vec())
                .try_into()
                .unwrap_or_default();
            body.wonderboom = Some(votes);
        }
        Ok(body)
    }

    /// The justification proof for a block on `state`. A failure is only logged, since the block is
    /// valid without it.
    async fn find_proof(&self, state: State<P>, spent: usize) -> Vec<VoteAggregate> {
        self.run_duty_job(move |view| view.get_proof(&state, spent))
            .await
            .unwrap_or_else(|error| {
                warn!(self.log, "Could not read another branch's proof";
                "error" => format!("{error:#}"));
                Vec::new()
            })
    }
}
