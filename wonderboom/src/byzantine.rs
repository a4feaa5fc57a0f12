//! An attack, plugged into a real gateway and a real beacon node.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use beacon_node::Proposer;
use censorship::{Adversary, Attack, Conspiracy, InteropKeys, Pen, Proposing};
use environment::Testnet;
use gateway::{Courier, Couriers};
use network::{PeerId, TreeMessage};
use tree::{Bundle, CommitteeId, Report, Tree};
use types::{BitSet, DomainType, VoteAggregate};

/// About what a message takes on loopback. What leaves this long before a deadline is in time for some, and not for others.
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

/// The gateway's own seats still run, and decide when and to whom it sends. The adversary decides what.
pub(crate) fn couriers(
    attack: Attack,
    faulty: Range<u64>,
    victims: Range<u64>,
    testnet: &Testnet,
) -> Result<Couriers> {
    check_devnet(testnet)?;
    let [faulty, victims] =
        [faulty, victims].map(|range| BitSet::from_members(0, range.map(|index| index as usize)));
    let keys = InteropKeys::new(&faulty);
    let testnet = testnet.clone();
    let conspiracy = Arc::new(Conspiracy {
        attack,
        faulty,
        victims,
        window: testnet.config.wonderboom_window,
    });
    Ok(Arc::new(move |tree| {
        Box::new(FaultyCourier {
            conspiracy: conspiracy.clone(),
            pen: keys.pen(tree.clone(), testnet.domain(DomainType::Vote, tree.slot())),
            tree,
            slot_ms: testnet.config.slot_duration_ms,
            adversary: None,
            recipients: Vec::new(),
            reports: BTreeMap::new(),
        })
    }))
}

struct FaultyCourier {
    conspiracy: Arc<Conspiracy>,
    tree: Arc<Tree>,
    pen: Arc<dyn Pen>,
    slot_ms: u64,
    /// It starts with the first vote that it sees.
    adversary: Option<Adversary>,
    recipients: Vec<Option<PeerId>>,
    /// By committee, seat and audience, so that each is signed once.
    reports: BTreeMap<(CommitteeId, u8, usize), Option<Report>>,
}

impl FaultyCourier {
    fn adversary(&mut self, bundle: &Bundle) -> &mut Adversary {
        let start = || {
            Adversary::new(
                self.conspiracy.clone(),
                self.tree.clone(),
                self.pen.clone(),
                bundle.data,
                rand::random(),
            )
        };
        self.adversary.get_or_insert_with(start)
    }

    /// When something for this level leaves. The level above the top is the next proposer.
    fn departure_ms(&self, level: u8) -> u64 {
        let shape = self.tree.shape();
        let deadline = if level > shape.top_level() {
            self.slot_ms
        } else {
            shape.deadline_ms(level, self.slot_ms)
        };
        if self.conspiracy.attack.last_moment {
            deadline - LAST_MOMENT_MS
        } else {
            0
        }
    }
}

impl Courier for FaultyCourier {
    fn see_own(&mut self, bundle: &Bundle) {
        self.adversary(bundle);
    }

    fn see(&mut self, bundle: &Bundle) {
        self.adversary(bundle).hear(bundle);
    }

    fn carry(&mut self, honest: TreeMessage, to: Option<PeerId>) -> Vec<(TreeMessage, u64)> {
        let Some(adversary) = &self.adversary else {
            return Vec::new();
        };
        if adversary.forwards_honestly() {
            return vec![(honest, 0)];
        }
        let recipient = self
            .recipients
            .iter()
            .position(|known| *known == to)
            .unwrap_or_else(|| {
                self.recipients.push(to);
                self.recipients.len() - 1
            });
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
                reports.extend(faulty.clone().map(|report| Report {
                    proofs: proofs.get(place).copied().into_iter().collect(),
                    ..report
                }));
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
