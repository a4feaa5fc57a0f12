//! Limits on gossipsub's control messages.
//!
//! Gossipsub copies a cached message each time that a peer names it in an `IWANT`, and only then
//! checks whether the peer has had it three times. One small RPC can name a block thousands of
//! times.
//!
//! The library does not export the type of these messages, so their fields cannot be read. It does
//! derive `Hash`, which yields their bytes, and `Debug`, which begins with the variant's name.

use std::collections::HashMap;
use std::fmt::{self, Debug, Write};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::time::{Duration, Instant};

use libp2p::PeerId;

const MESSAGE_ID_BYTES: usize = 20;
/// As many times as gossipsub will retransmit a message.
const MAX_IWANTS_PER_MESSAGE: u8 = 3;
/// How often the counts are reset.
const PERIOD: Duration = Duration::from_secs(5);

/// A hasher that only calls a function with each run of bytes in the value.
struct Visitor<F>(F);

impl<F: FnMut(&[u8])> Hasher for Visitor<F> {
    fn write(&mut self, bytes: &[u8]) {
        (self.0)(bytes)
    }

    fn finish(&self) -> u64 {
        0
    }
}

/// Roughly the message's size on the wire.
pub(super) fn approximate_size(message: &impl Hash) -> usize {
    let mut size = 0;
    message.hash(&mut Visitor(|bytes: &[u8]| size += bytes.len()));
    size
}

fn is_iwant(message: &impl Debug) -> bool {
    struct FirstWord(bool);
    impl Write for FirstWord {
        fn write_str(&mut self, word: &str) -> fmt::Result {
            self.0 = word == "IWant";
            Err(fmt::Error)
        }
    }
    let mut first = FirstWord(false);
    _ = write!(first, "{message:?}");
    first.0
}

/// How often each peer has lately asked for each message.
pub(super) struct IwantLimiter {
    period_start: Instant,
    /// By a hash of the peer and the message's id.
    counts: HashMap<u64, u8>,
    hasher: RandomState,
}

impl IwantLimiter {
    pub(super) fn new() -> Self {
        Self {
            period_start: Instant::now(),
            counts: HashMap::new(),
            hasher: RandomState::new(),
        }
    }

    /// Counts the ids in an `IWANT`, and returns false if the peer has asked for one too often. Any
    /// other control message is allowed.
    pub(super) fn allow(
        &mut self,
        peer: PeerId,
        message: &(impl Hash + Debug),
        now: Instant,
    ) -> bool {
        if now >= self.period_start + PERIOD {
            self.period_start = now;
            self.counts = HashMap::new();
        }
        let mut is_allowed = true;
        if is_iwant(message) {
            message.hash(&mut Visitor(|id: &[u8]| {
                if id.len() == MESSAGE_ID_BYTES {
                    let count = self
                        .counts
                        .entry(self.hasher.hash_one((peer, id)))
                        .or_default();
                    *count = count.saturating_add(1);
                    is_allowed &= *count <= MAX_IWANTS_PER_MESSAGE;
                }
            }));
        }
        is_allowed
    }
}
