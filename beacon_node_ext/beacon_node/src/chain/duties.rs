//! What validators ask of the chain: what to vote for, who proposes, and a block to sign.

use std::cmp::Reverse;

use anyhow::{Result, anyhow, ensure};
use api::ProposerDuty;
use execution::PayloadAttributes;
use state_processing::Signatures;
use state_processing::block::{get_expected_withdrawals, process_block};
use tree::MAX_VOTE_DATA;
use types::*;

use super::{Chain, View, vote_for};

impl<P: Preset> View<P> {
    /// The votes that this slot could have for the latest blocks here.
    pub(crate) fn known_votes(&self, slot: Slot) -> Vec<VoteData> {
        let mut blocks: Vec<_> = self.unfinalized().iter().filter(|block| block.slot <= slot).collect();
        blocks.sort_by_key(|block| (block.root != self.head().root, Reverse(block.slot)));
        // On the chain, the first source has the zero root.
        let source = |justified: SlotCheckpoint| {
            if justified.slot == Slot(0) { SlotCheckpoint::default() } else { justified }
        };
        let votes = blocks.iter().map(|block| VoteData {
            source: source(block.justified),
            target: SlotCheckpoint { slot, root: block.root },
        });
        votes.take(MAX_VOTE_DATA - 1).collect()
    }
}

impl<P: Preset> Chain<P> {
    pub(crate) fn vote_data(&mut self, slot: Slot) -> Result<VoteData> {
        self.on_slot(slot)?;
        let view = self.view();
        ensure!(view.head().slot <= slot, "the head is at slot {}, past slot {slot}", view.head().slot);
        vote_for(view.head().root, &view.head_state, slot)
    }

    pub(crate) fn proposer_duties(&mut self, epoch: Epoch) -> Result<Vec<ProposerDuty>> {
        let (state, first) = (self.state_knowing(epoch)?, epoch.saturating_start_slot::<P>());
        let duty = |slot| {
            let validator_index = state.proposer_at(slot)?;
            Ok(ProposerDuty { pubkey: state.validator(validator_index)?.pubkey, validator_index, slot })
        };
        (0..P::SLOTS_PER_EPOCH).map(|offset| duty(first.saturating_add(offset))).collect()
    }

    pub(crate) fn produce_block(
        &mut self,
        slot: Slot,
        randao_reveal: SignatureBytes,
        graffiti: Root,
    ) -> Result<(BeaconBlock<P>, Gwei)> {
        self.on_slot(slot)?;
        let (head, heaviest) = (self.view().head().root, self.fork_choice.heaviest(slot, &*self.scale.1));
        // See `ForkChoice::heaviest`: this is how a late block loses to the votes against it.
        if heaviest != head
            && let Ok(built) = self.build_on(heaviest, slot, randao_reveal, graffiti)
            && built.justified >= self.fork_choice.justified().slot
        {
            return Ok((built.block, built.reward));
        }
        self.build_on(head, slot, randao_reveal, graffiti).map(|built| (built.block, built.reward))
    }

    fn build_on(
        &mut self,
        parent_root: Root,
        slot: Slot,
        randao_reveal: SignatureBytes,
        graffiti: Root,
    ) -> Result<Built<P>> {
        let mut state = self.state_at(parent_root, slot)?;
        let proposer_index = state.proposer_at(slot)?;
        let attributes = PayloadAttributes {
            timestamp: state.compute_time_at_slot(slot)?,
            prev_randao: state.get_randao_mix(state.current_epoch())?,
            fee_recipient: Address::ZERO,
            withdrawals: get_expected_withdrawals(&state)?
                .try_into()
                .map_err(|error| anyhow!("too many withdrawals: {error:?}"))?,
            parent_beacon_block_root: parent_root,
        };
        let mut votes = self.pool.pack(&state)?;
        votes.vote_aggregates =
            self.proposer.choose_votes(votes.vote_aggregates.into()).try_into().unwrap_or_default();
        let body = BeaconBlockBody {
            randao_reveal,
            eth1_data: state.eth1_data,
            graffiti,
            sync_aggregate: SyncAggregate::empty(),
            execution_payload: execution::build_payload(&state.latest_execution_payload_header, attributes),
            wonderboom: Some(votes),
            ..BeaconBlockBody::default()
        };
        let mut block = BeaconBlock { slot, proposer_index, parent_root, state_root: Root::ZERO, body };

        // A proposer signs one block per slot, so it is checked in full before it is handed out.
        let mut signatures = Signatures::collect();
        let rewards = process_block(&mut state, &block, &mut signatures)?;
        signatures.verify()?;
        block.state_root = state.root()?;
        Ok(Built { block, justified: state.votes()?.justified().slot, reward: rewards.total() })
    }
}

struct Built<P: Preset> {
    block: BeaconBlock<P>,
    justified: Slot,
    /// What the proposer earns for the block.
    reward: Gwei,
}
