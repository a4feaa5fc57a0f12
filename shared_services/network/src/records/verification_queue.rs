//! Bounds the work of verifying messages that name their own signers: records and region changes.
//!
//! Only the signature shows that such a message is valid, and verifying it adds up a key for each
//! validator named. So they are verified one at a time, and peers take turns. Messages with many
//! signers have a second queue, which pauses after each one that was not accepted.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bitmap::roaring;
use environment::{FairQueue, compute};
use gossip_validation::{GossipError, MessageAcceptance};
use libp2p::PeerId;
use tokio::sync::oneshot;

use crate::globals::Globals;
use crate::peers::{PeerManager, Quota};

/// The most signers of a small message. Adding this many keys costs about as much as the pairing.
const MAX_SMALL_SIGNERS: usize = 4096;
/// How many messages wait in each queue. A record that is dropped is fetched later, and a region
/// change is sent again.
const QUEUE_CAPACITY: usize = 1024;
/// The pause for each signer of a forgery: twelve seconds for 2^20, about thirty times the work.
const PAUSE_PER_FORGED_SIGNER: Duration = Duration::from_nanos(11_445);
/// The pause for each signer of an ignored message, which was only looked up.
const PAUSE_PER_IGNORED_SIGNER: Duration = Duration::from_nanos(200);

/// The right to verify one message. Its queue waits until it is dropped, or is sent a pause.
type Permit = oneshot::Sender<Duration>;
type Waiters = FairQueue<PeerId, oneshot::Sender<Permit>>;

/// The messages that wait for a permit. Each starts in `small`, where its signers are counted.
pub(crate) struct VerificationQueue {
    small: Waiters,
    large: Waiters,
}

impl Default for VerificationQueue {
    fn default() -> Self {
        Self {
            small: FairQueue::new(QUEUE_CAPACITY),
            large: FairQueue::new(QUEUE_CAPACITY),
        }
    }
}

impl VerificationQueue {
    /// Drops all of a peer's waiting messages.
    pub(crate) fn remove_peer(&self, peer: PeerId) {
        self.small.remove(peer);
        self.large.remove(peer);
    }
}

/// Why a message was not accepted.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) acceptance: MessageAcceptance,
    pub(crate) reason: String,
}

impl Refusal {
    fn ignore(reason: impl Display) -> Self {
        Self {
            acceptance: MessageAcceptance::Ignore,
            reason: reason.to_string(),
        }
    }
}

impl<E: GossipError> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self {
            acceptance: error.acceptance(),
            reason: error.to_string(),
        }
    }
}

/// The result of a verification, which may still hold its queue's permit.
///
/// Penalize the sender before dropping this, so that a forger is banned before its next turn.
pub(crate) struct Verification {
    pub(crate) result: Result<(), Refusal>,
    _permit: Option<Permit>,
}

impl Verification {
    fn new(result: Result<(), Refusal>, permit: Option<Permit>) -> Self {
        Self {
            result,
            _permit: permit,
        }
    }
}

/// Runs verifications in the order that the queue gives.
#[derive(Clone)]
pub(crate) struct Verifier {
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    queue: Arc<VerificationQueue>,
}

impl Verifier {
    pub(crate) fn new(
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        queue: Arc<VerificationQueue>,
    ) -> Self {
        Self {
            globals,
            peers,
            queue,
        }
    }

    /// Hands out the permits of both queues, for ever.
    pub(crate) async fn run(self) {
        tokio::join!(
            self.grant_permits(&self.queue.small),
            self.grant_permits(&self.queue.large)
        );
    }

    async fn grant_permits(&self, waiters: &Waiters) {
        loop {
            let (peer, waiter) = waiters.pop().await;
            // If the peer's address is forgotten, a forgery could not be held against it.
            if !self.peers.knows_address_of(peer) || self.peers.is_banned(peer) {
                continue;
            }
            let (permit, released) = oneshot::channel();
            if waiter.send(permit).is_ok()
                && let Ok(pause) = released.await
            {
                tokio::time::sleep(pause).await;
            }
        }
    }

    /// Awaits `verify` if and when it is the peer's turn. `bitmap` names the message's signers.
    pub(crate) async fn verify<E: GossipError>(
        &self,
        peer: PeerId,
        bitmap: Vec<u8>,
        verify: impl Future<Output = Result<(), E>>,
    ) -> Verification {
        let permit = match acquire(&self.queue.small, peer).await {
            Ok(permit) => permit,
            Err(refusal) => return Verification::new(Err(refusal), None),
        };
        let limit = self.globals.validator_count();
        let count_signers = move || roaring::decode_bitmap(&bitmap, limit).map(|set| set.count());
        let signers = match compute(count_signers).await {
            Ok(signers) => signers,
            Err(error) => return Verification::new(Err(error.into()), Some(permit)),
        };
        if let Err(error) = self
            .peers
            .try_consume(peer, Quota::NamedValidators, signers as u64)
        {
            return Verification::new(Err(Refusal::ignore(error)), None);
        }
        if signers <= MAX_SMALL_SIGNERS {
            return Verification::new(verify.await.map_err(Refusal::from), Some(permit));
        }
        drop(permit);
        Verification::new(self.verify_large(peer, signers, verify).await, None)
    }

    async fn verify_large<E: GossipError>(
        &self,
        peer: PeerId,
        signers: usize,
        verify: impl Future<Output = Result<(), E>>,
    ) -> Result<(), Refusal> {
        let permit = acquire(&self.queue.large, peer).await?;
        let result = verify.await.map_err(Refusal::from);
        let pause_per_signer = match &result {
            Ok(()) => Duration::ZERO,
            Err(refusal) if refusal.acceptance == MessageAcceptance::Reject => {
                self.peers.ban_with_ip(peer, &refusal.reason);
                PAUSE_PER_FORGED_SIGNER
            }
            Err(_) => PAUSE_PER_IGNORED_SIGNER,
        };
        _ = permit.send(pause_per_signer.saturating_mul(signers.try_into().unwrap_or(u32::MAX)));
        result
    }
}

/// Waits for the peer's turn in a queue.
async fn acquire(waiters: &Waiters, peer: PeerId) -> Result<Permit, Refusal> {
    let (waiter, permit) = oneshot::channel();
    waiters.push(peer, waiter);
    permit.await.map_err(|_| {
        Refusal::ignore("the peer has too many messages queued, is banned, or left long ago")
    })
}
