//! An attack, plugged into a real gateway and a real beacon node from outside.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use beacon_node::Proposer;
use censorship::{Adversary, AdversaryConfig, Attack, InteropKeys, Proposing, Signer};
use environment::Testnet;
use gateway::{InterceptorFactory, OutboundInterceptor};
use network::{PeerId, TreeMessage};
use tree::{Bundle, CommitteeId, Report, Tree};
use types::{BitSet, DomainType, VoteAggregate};

/// About the time that a message takes on loopback. A message that leaves this long before a
/// deadline reaches some recipients in time, and not others.
const LAST_MOMENT_MS: u64 = 3;
/// The same for a block, which must be imported too.
const LATE_BLOCK_MS: u64 = 10;

fn check_devnet(testnet: &Testnet) -> Result<()> {
    ensure!(
        testnet.config.wonderboom_devnet,
        "--attack is for networks that set WONDERBOOM_DEVNET"
    );
    Ok(())
}

/// A proposer that follows `attack`. Fails on a network that is not a devnet.
pub(crate) fn proposer(attack: Attack, testnet: &Testnet) -> Result<Arc<dyn Proposer>> {
    check_devnet(testnet)?;
    Ok(Arc::new(FaultyProposer(attack.proposing)))
}

struct FaultyProposer(Proposing);

impl Proposer for FaultyProposer {
    fn choose_votes(&self, packed: Vec<VoteAggregate>) -> Vec<VoteAggregate> {
        if self.0 == Proposing::Honest {
            packed
        } else {
            Vec::new()
        }
    }

    fn release_ms(&self, slot_ms: u64) -> Option<u64> {
        match self.0 {
            Proposing::Absent => None,
            Proposing::Late => Some(slot_ms / 3 - LATE_BLOCK_MS),
            _ => Some(0),
        }
    }
}

/// Outbound interceptors that follow `attack`. The gateway's own seats still run, and decide when
/// and to whom it sends; the adversary replaces what is sent. Fails on a network that is not a
/// devnet.
pub(crate) fn interceptors(
    attack: Attack,
    faulty: Range<u64>,
    victims: Range<u64>,
    testnet: &Testnet,
) -> Result<InterceptorFactory> {
    check_devnet(testnet)?;
    let to_set = |range: Range<u64>| BitSet::from_members(0, range.map(|index| index as usize));
    let faulty = to_set(faulty);
    let victims = to_set(victims);
    let keys = InteropKeys::new(&faulty);
    let testnet = testnet.clone();
    let config = Arc::new(AdversaryConfig {
        attack,
        faulty,
        victims,
        window: testnet.config.wonderboom_window,
    });
    Ok(Arc::new(move |tree| {
        Box::new(FaultyInterceptor {
            config: config.clone(),
            signer: keys.signer(tree.clone(), testnet.domain(DomainType::Vote, tree.slot())),
            tree,
            slot_ms: testnet.config.slot_duration_ms,
            adversary: None,
            recipients: Vec::new(),
            reports: BTreeMap::new(),
        })
    }))
}

struct FaultyInterceptor {
    config: Arc<AdversaryConfig>,
    tree: Arc<Tree>,
    signer: Arc<dyn Signer>,
    slot_ms: u64,
    /// It is created with the first bundle that the gateway sees, whose vote it takes as the honest
    /// one.
    adversary: Option<Adversary>,
    /// The recipients so far, whose places in this list number them. `None` is gossip.
    recipients: Vec<Option<PeerId>>,
    /// Cached by committee, seat and audience, so that each report is signed once.
    reports: BTreeMap<(CommitteeId, u8, usize), Option<Report>>,
}

impl FaultyInterceptor {
    fn adversary(&mut self, bundle: &Bundle) -> &mut Adversary {
        let start = || {
            Adversary::new(
                self.config.clone(),
                self.tree.clone(),
                self.signer.clone(),
                bundle.data,
                rand::random(),
            )
        };
        self.adversary.get_or_insert_with(start)
    }

    /// The time into the slot at which a message for this level leaves. The level above the top is
    /// the next proposer.
    fn departure_ms(&self, level: u8) -> u64 {
        let shape = self.tree.shape();
        let deadline = if level > shape.top_level() {
            self.slot_ms
        } else {
            shape.compute_deadline_ms(level, self.slot_ms)
        };
        if self.config.attack.last_moment {
            deadline - LAST_MOMENT_MS
        } else {
            0
        }
    }
}

impl OutboundInterceptor for FaultyInterceptor {
    fn see_own(&mut self, bundle: &Bundle) {
        self.adversary(bundle);
    }

    fn see(&mut self, bundle: &Bundle) {
        self.adversary(bundle).on_honest_bundle(bundle);
    }

    fn carry(&mut self, honest: TreeMessage, to: Option<PeerId>) -> Vec<(TreeMessage, u64)> {
        let Some(adversary) = &self.adversary else {
            return Vec::new();
        };
        if adversary.forwards_honestly() {
            return vec![(honest, 0)];
        }
        if !self.recipients.contains(&to) {
            self.recipients.push(to);
        }
        let recipient = self
            .recipients
            .iter()
            .take_while(|known| **known != to)
            .count();
        let audience = adversary.audience(recipient);
        let mut reports = Vec::new();
        for Report {
            committee,
            seats,
            proofs,
            ..
        } in &honest.reports
        {
            for (place, seat) in seats.iter().enumerate() {
                let faulty = self
                    .reports
                    .entry((*committee, seat, audience))
                    .or_insert_with(|| adversary.report(*committee, seat, audience));
                if let Some(mut report) = faulty.clone() {
                    // Only secret representatives have selection proofs.
                    report.proofs = Vec::from_iter(proofs.get(place).copied());
                    reports.push(report);
                }
            }
        }
        let bundles = honest
            .bundles
            .iter()
            .flat_map(|bundle| adversary.bundles(bundle.group, audience))
            .collect();
        // One message holds the bundles, or the reports of one level.
        let level = honest
            .reports
            .first()
            .map_or(0, |report| report.committee.level + 1);
        let message = TreeMessage {
            slot: honest.slot,
            bundles,
            reports,
        };
        let is_empty = message.bundles.is_empty() && message.reports.is_empty();
        if is_empty {
            Vec::new()
        } else {
            vec![(message, self.departure_ms(level))]
        }
    }
}
