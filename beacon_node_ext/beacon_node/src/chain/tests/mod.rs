//! Tests of the chain and the pools, with real signatures, a real database and a fake clock.

mod fork;
mod gossip_rules;
mod hostile_blocks;
mod hostile_messages;
mod late_quorum;
mod optimistic_sync;
mod pools;
mod serving;
mod slashings;
mod sync;
mod votes;

use std::ops::Range;

use execution::PayloadStatus;
use network::Topic;
use state_processing::genesis_state;
use tree::{Aggregate, Lanes, Report, SeatBits};
use tree_hash::TreeHash;
use types::{
    Address, BeaconBlock, BeaconBlockBody, BeaconState, Config, DomainType, Epoch, ForkName,
    Minimal, PresetName, Root, SignatureBytes, SignedBeaconBlock, SingleAttestation, Slot,
    ValidatorIndex, Version, VoteData, compute_domain, compute_signing_root,
};

use super::*;
use crate::gossip_verification::{MessageError, PoolMessage, VerificationContext};
use crate::pools::{MessagePools, PublishRoute, VotePool};

const VALIDATORS: u64 = 48;
const EVERYONE: Range<u64> = 0..VALIDATORS;

type Block = Arc<SignedBeaconBlock<Minimal>>;

/// The node's synchronous parts, driven without threads or a network.
struct Node {
    chain: Chain<Minimal>,
    verifier: Arc<BlockVerifier>,
    votes: VotePool,
    pools: MessagePools<Minimal>,
    dir: tempfile::TempDir,
}

fn start(dir: &tempfile::TempDir, fork_epoch: u64, genesis_time: u64) -> StartupInputs<Minimal> {
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fork_epoch = Epoch(fork_epoch);
    config.shard_committee_period = 0;
    let config = Arc::new(config);
    let pubkeys = Vec::from_iter(
        EVERYONE.map(|index| bls::SecretKey::interop(index).public_key().to_bytes()),
    );
    let genesis = genesis_state(
        config.clone(),
        genesis_time,
        &pubkeys,
        execution::genesis_header::<Minimal>(0),
    )
    .unwrap();
    StartupInputs {
        store: Store::open(&dir.path().join("chain")).unwrap(),
        config,
        genesis: BeaconState::clone(&genesis),
        checkpoint: None,
    }
}

fn open(start: StartupInputs<Minimal>, now: u64) -> Result<Chain<Minimal>> {
    Chain::open(
        start,
        false,
        Slot(now),
        Logger::root(slog::Discard, slog::o!()),
    )
}

fn root(block: &Block) -> Root {
    block.message.tree_hash_root()
}

/// Runs the calling test again in a process of its own, since [`bls::lab::Work`] counts for all threads.
fn in_own_process(test: impl FnOnce()) {
    const MARK: &str = "WONDERBOOM_TEST_ALONE";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output = command
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(MARK, "1")
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && printed.contains(" 1 passed"),
        "{printed}"
    );
}

fn work_of(job: impl FnOnce()) -> bls::lab::Work {
    let before = bls::lab::Work::so_far();
    job();
    let after = bls::lab::Work::so_far();
    bls::lab::Work {
        pairing_checks: after.pairing_checks - before.pairing_checks,
        key_additions: after.key_additions - before.key_additions,
    }
}

impl Node {
    fn new() -> Self {
        Self::forking_at(0)
    }

    fn with(chain: Chain<Minimal>, dir: tempfile::TempDir) -> Self {
        let votes = VotePool::new(chain.view().head_state.genesis_validators_root);
        Self {
            chain,
            verifier: Arc::default(),
            votes,
            pools: MessagePools::default(),
            dir,
        }
    }

    fn forking_at(fork_epoch: u64) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self::with(open(start(&dir, fork_epoch, 0), 0).unwrap(), dir)
    }

    fn restart(self, now: u64) -> Self {
        let fork_epoch = self.chain.config.wonderboom_fork_epoch;
        let Self { chain, dir, .. } = self;
        drop(chain);
        Self::with(open(start(&dir, fork_epoch.0, 0), now).unwrap(), dir)
    }

    fn sign(
        &self,
        signers: impl IntoIterator<Item = ValidatorIndex>,
        object: &impl TreeHash,
        domain: DomainType,
        slot: Slot,
    ) -> SignatureBytes {
        let version = self
            .chain
            .config
            .compute_fork_version(slot.epoch::<Minimal>());
        self.sign_in(signers, object, domain, version)
    }

    fn sign_in(
        &self,
        signers: impl IntoIterator<Item = ValidatorIndex>,
        object: &impl TreeHash,
        domain: DomainType,
        version: Version,
    ) -> SignatureBytes {
        let root = compute_signing_root(
            object,
            compute_domain(
                domain,
                version,
                self.chain.view().head_state.genesis_validators_root,
            ),
        );
        let keys: Vec<_> = signers
            .into_iter()
            .map(|index| bls::SecretKey::interop(index.0))
            .collect();
        bls::SecretKey::sum(&keys)
            .unwrap()
            .sign(&bls::Message::new(root))
            .to_bytes()
    }

    fn sign_block(&self, message: BeaconBlock<Minimal>) -> Block {
        let signature = self.sign(
            [message.proposer_index],
            &message,
            DomainType::BeaconProposer,
            message.slot,
        );
        Arc::new(SignedBeaconBlock { message, signature })
    }

    fn on_slot(&mut self, slot: u64) {
        let pending = self.pools.on_slot(Slot(slot), &self.chain.view()).unwrap();
        let votes = self.votes.on_slot(&self.chain.view(), Slot(slot));
        self.chain.on_slot(Slot(slot), pending, &votes).unwrap();
        self.votes
            .start_slot_view(&self.chain.view(), Slot(slot))
            .unwrap();
    }

    fn propose(&mut self, slot: u64, graffiti: u8) -> Block {
        self.on_slot(slot);
        let slot = Slot(slot);
        let parents = self
            .chain
            .view()
            .get_proposal_parents(
                slot,
                Tick {
                    slot,
                    phase: SlotPhase::Early,
                },
            )
            .unwrap();
        let build = |parent| {
            let partial_block = self.chain.view().partial_block(parent, slot).unwrap();
            let randao_reveal = Some(self.sign(
                [partial_block.proposer_index],
                &slot.epoch::<Minimal>(),
                DomainType::Randao,
                slot,
            ));
            let attributes = partial_block
                .payload_attributes(Address::repeat_byte(graffiti))
                .unwrap();
            let execution_payload = execution::build_payload(
                &partial_block.state.latest_execution_payload_header,
                attributes,
            );
            let mut body = BeaconBlockBody {
                execution_payload,
                ..self.pools.pack(&partial_block)
            };
            if let Some(votes) = &mut body.wonderboom {
                let proof = self
                    .chain
                    .view()
                    .get_proof(&partial_block.state, votes.count_bitmap_bytes())
                    .unwrap();
                self.votes
                    .get_block_votes(&partial_block.state, proof, votes)
                    .unwrap();
            }
            partial_block
                .finish(
                    body,
                    ProposerInputs {
                        randao_reveal,
                        graffiti: Root::repeat_byte(graffiti),
                    },
                )
                .ok()
        };
        let (block, _) = parents.into_iter().find_map(build).unwrap();
        self.sign_block(block)
    }

    fn receive(
        &mut self,
        block: &Block,
        source: BlockSource,
        timely: bool,
    ) -> Result<(), ImportError> {
        self.receive_as(block, source, timely, PayloadStatus::Valid)
    }

    fn receive_as(
        &mut self,
        block: &Block,
        source: BlockSource,
        timely: bool,
        payload: PayloadStatus,
    ) -> Result<(), ImportError> {
        let now = Tick {
            slot: block.message.slot.max(self.chain.slot),
            phase: if timely {
                SlotPhase::Early
            } else {
                SlotPhase::Late
            },
        };
        let verified = self.verify_block_for_gossip(block, source, now.slot)?;
        let at = verified.checkpoint();
        let processed = self
            .verifier
            .apply_state_transition(&self.chain.view(), verified)?;
        self.chain.import_block(processed, payload, now)?;
        if at.slot == now.slot {
            self.votes
                .update_slot_view(&self.chain.view(), at, timely)?;
        }
        Ok(())
    }

    fn verify_block_for_gossip(
        &self,
        block: &Block,
        source: BlockSource,
        now: Slot,
    ) -> Result<GossipVerifiedBlock<Minimal>, ImportError> {
        let view = self.chain.view();
        match self.verifier.verify_block_for_gossip(
            &view,
            DecodedBlock::new(block.clone()),
            source,
            now,
            &mut 1,
        )? {
            AuthenticatedBlock::GossipVerified(verified) => Ok(verified),
            AuthenticatedBlock::AfterGap(block) => {
                self.verifier.verify_proposer_after_gap(&view, block, now)
            }
        }
    }

    fn admit(
        &mut self,
        message: impl Into<PoolMessage<Minimal>>,
        route: PublishRoute,
    ) -> Result<Vec<Topic>, MessageError> {
        let context = VerificationContext {
            view: self.chain.view(),
            blocks: self.verifier.clone(),
            now: self.chain.slot..=self.chain.slot,
        };
        self.pools
            .admit(&[message.into()], route, &context)
            .remove(0)
    }

    /// What each member of the slot's one committee signs.
    fn attestations(&mut self, slot: u64) -> Vec<SingleAttestation> {
        self.on_slot(slot);
        let data = self
            .chain
            .view()
            .attestation_data(Slot(slot), self.chain.slot)
            .unwrap();
        let committees = self
            .chain
            .view()
            .state_for_duties(data.target.epoch)
            .unwrap()
            .committees(data.target.epoch)
            .unwrap();
        let attest = |index: &usize| {
            let signature = self.sign(
                [(*index).into()],
                &data,
                DomainType::BeaconAttester,
                data.slot,
            );
            SingleAttestation {
                committee_index: 0,
                attester_index: (*index).into(),
                data,
                signature,
            }
        };
        committees
            .get_beacon_committee(data.slot, 0)
            .unwrap()
            .iter()
            .map(attest)
            .collect()
    }

    /// Puts attestations for the head in the pool, or votes as the top of the tree would.
    fn vote(&mut self, slot: u64, voters: Range<u64>) {
        if self
            .chain
            .config
            .fork_name_at(Slot(slot).epoch::<Minimal>())
            == ForkName::Fulu
        {
            for attestation in self
                .attestations(slot)
                .into_iter()
                .filter(|it| voters.contains(&it.attester_index.0))
            {
                self.admit(
                    PoolMessage::Attestation(attestation, None),
                    PublishRoute::Gossip,
                )
                .unwrap();
            }
            return;
        }
        self.on_slot(slot);
        let data = self.chain.view().get_vote_data(Slot(slot)).unwrap();
        self.report(data, voters, SeatBits::PUBLIC);
    }

    fn report(&mut self, data: VoteData, voters: Range<u64>, seats: SeatBits) {
        let slot = data.target.slot;
        let view = self.chain.view();
        view.prepare(slot).unwrap();
        self.votes.open_slot(&view, slot).unwrap();
        let tree = tree::get_tree(
            self.votes
                .tree_basis(&view, slot.epoch::<Minimal>())
                .unwrap()
                .1,
            slot,
        );
        for committee in tree.shape().get_committees(tree.shape().top_level()) {
            let positions = tree.positions_where(committee, |index| voters.contains(&index.0));
            let signature = self.sign(
                tree.validators_at(committee, &positions),
                &data,
                DomainType::Vote,
                slot,
            );
            let votes = vec![Lanes {
                data,
                largest: Aggregate {
                    positions,
                    signature,
                },
                random: None,
            }];
            self.votes
                .packer(slot)
                .unwrap()
                .on_report(Report {
                    slot,
                    committee,
                    seats,
                    proofs: Vec::new(),
                    votes,
                })
                .unwrap();
        }
    }

    /// Proposes, imports and votes in each of `slots`. Returns the blocks.
    fn run(&mut self, slots: Range<u64>, voters: Range<u64>) -> Vec<Block> {
        let run_slot = |slot| {
            let block = self.propose(slot, 0);
            self.receive(&block, BlockSource::Gossip, true).unwrap();
            self.vote(slot, voters.clone());
            block
        };
        slots.map(run_slot).collect()
    }

    /// The slots of the head, the justified and the finalized checkpoint.
    fn slots(&self) -> [u64; 3] {
        let api::Finality {
            head,
            justified,
            finalized,
        } = self.chain.view().finality;
        [head, justified, finalized].map(|checkpoint| checkpoint.slot.0)
    }
}
