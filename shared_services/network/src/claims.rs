//! What it may cost to check that a set of validators signed something: a record, or a region change.
//!
//! Nothing short of the signature shows that such a claim is true, and the check adds up a key for each
//! validator named. So claims are checked one at a time, peers take turns, and large claims have a
//! lane of their own, which rests after each one that was of no use.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bitmap::{BitSet, roaring};
use environment::{FairQueue, compute};
use tokio::sync::oneshot;

use crate::quota::Quota;
use crate::{Network, PeerId, Verdict};

/// Adding this many keys costs about as much as the pairing.
const SMALL_CLAIM: usize = 4096;
/// Claims that wait in each lane. Records that are dropped are fetched later, and region changes are sent again.
const LANE_QUEUE: usize = 1024;
/// For each key that was added in vain: twelve seconds for 2^20, which is about thirty times the work.
const REST_AFTER_FORGERY: Duration = Duration::from_nanos(11_445);
/// For each validator that was only looked up.
const REST_AFTER_NO_NEWS: Duration = Duration::from_nanos(200);
/// How many true claims may name one validator in a period.
const MENTIONS: u8 = 4;

/// The lane is held until this is dropped, or is sent a time to rest.
type Turn = oneshot::Sender<Duration>;

#[derive(Clone)]
pub(crate) struct Lane(Arc<FairQueue<PeerId, oneshot::Sender<Turn>>>);

impl Default for Lane {
    fn default() -> Self {
        Self(Arc::new(FairQueue::new(LANE_QUEUE)))
    }
}

impl Lane {
    pub(crate) async fn run(self, network: Network) {
        loop {
            let (peer, waiter) = self.0.pop().await;
            let (turn, ended) = oneshot::channel();
            let is_answerable = network.ledger().remembers(&peer);
            if is_answerable
                && !network.is_banned(peer)
                && waiter.send(turn).is_ok()
                && let Ok(rest) = ended.await
            {
                tokio::time::sleep(rest).await;
            }
        }
    }

    /// `None` if the peer has more than its share waiting, is banned, or is long gone.
    async fn wait(&self, peer: PeerId) -> Option<Turn> {
        let (waiter, turn) = oneshot::channel();
        self.0.push(peer, waiter);
        turn.await.ok()
    }

    pub(crate) fn forget(&self, peer: PeerId) {
        self.0.remove(peer);
    }
}

/// Act on the verdict before dropping this, so that a forger is banned before its next turn.
pub(crate) struct Checked {
    pub(crate) verdict: Verdict,
    _turn: Option<Turn>,
}

impl From<Verdict> for Checked {
    fn from(verdict: Verdict) -> Self {
        Self {
            verdict,
            _turn: None,
        }
    }
}

pub(crate) fn bitmap_verdict(error: roaring::Error) -> Verdict {
    // It may name a validator that this node has yet to see.
    if matches!(error, roaring::Error::OutOfRange { .. }) {
        Verdict::Suspect
    } else {
        Verdict::Reject
    }
}

impl Network {
    /// Runs the check of a claim about the validators in `bitmap`, if and when the peer may have it run.
    pub(crate) async fn check_claim(
        &self,
        peer: PeerId,
        bitmap: Vec<u8>,
        check: impl Future<Output = Verdict>,
    ) -> Checked {
        let Some(turn) = self.0.small_claims.wait(peer).await else {
            return Verdict::Ignore.into();
        };
        let limit = self.key_count();
        let named =
            match compute(move || roaring::decode(&bitmap, limit).map(|set| set.count())).await {
                Ok(named) => named,
                Err(error) => {
                    return Checked {
                        verdict: bitmap_verdict(error),
                        _turn: Some(turn),
                    };
                }
            };
        if !self
            .ledger()
            .spend(peer, Quota::NamedValidators, named as u64, Instant::now())
        {
            return Verdict::Ignore.into();
        }
        if named <= SMALL_CLAIM {
            return Checked {
                verdict: check.await,
                _turn: Some(turn),
            };
        }

        drop(turn);
        let Some(turn) = self.0.large_claims.wait(peer).await else {
            return Verdict::Ignore.into();
        };
        let verdict = check.await;
        let rest = match verdict {
            Verdict::Accept => Duration::ZERO,
            Verdict::Ignore | Verdict::Suspect => REST_AFTER_NO_NEWS,
            Verdict::Reject => {
                self.ban_with_address(peer);
                REST_AFTER_FORGERY
            }
        };
        _ = turn.send(rest.saturating_mul(named.try_into().unwrap_or(u32::MAX)));
        verdict.into()
    }
}

/// How often each validator has been named in a true claim. Only its own key can use up its share.
pub(crate) struct Mentions {
    period: Duration,
    /// When the period began, and the counts since.
    counts: Mutex<(Instant, Vec<u8>)>,
}

impl Mentions {
    pub(crate) fn new(period: Duration) -> Self {
        Self {
            period,
            counts: Mutex::new((Instant::now(), Vec::new())),
        }
    }

    pub(crate) fn have_room_for(&self, validators: &BitSet, now: Instant) -> bool {
        self.with_counts(now, |counts| {
            validators
                .iter()
                .all(|index| counts.get(index).is_none_or(|count| *count < MENTIONS))
        })
    }

    pub(crate) fn add(&self, validators: &BitSet, now: Instant) {
        self.with_counts(now, |counts| {
            for index in validators.iter() {
                counts.resize(counts.len().max(index + 1), 0);
                if let Some(count) = counts.get_mut(index) {
                    *count = count.saturating_add(1);
                }
            }
        })
    }

    fn with_counts<R>(&self, now: Instant, act: impl FnOnce(&mut Vec<u8>) -> R) -> R {
        let (began, counts) = &mut *self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        if now >= *began + self.period {
            *began = now;
            counts.clear();
        }
        act(counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_is_named_four_times_in_a_period_in_whatever_company() {
        let period = Duration::from_secs(3600);
        let mentions = Mentions::new(period);
        let start = Instant::now();
        let with_seven = |other| BitSet::from_members(0, [7, other]);
        for other in 0..4 {
            assert!(mentions.have_room_for(&with_seven(other), start));
            mentions.add(&with_seven(other), start);
        }
        assert!(!mentions.have_room_for(&with_seven(9), start));
        assert!(mentions.have_room_for(&BitSet::from_members(0, [0, 9]), start));
        assert!(mentions.have_room_for(&with_seven(9), start + period));
    }
}
