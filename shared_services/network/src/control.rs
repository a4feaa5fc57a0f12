//! Limits on gossipsub's control messages.
//!
//! Gossipsub copies a cached message each time that a peer names it in an `IWANT`, and only then sees
//! that the peer has had it three times. One small packet can name a block thousands of times.
//!
//! The library keeps the type of these messages to itself. It does derive `Hash`, which shows their
//! bytes, and `Debug`, which begins with their name.

use std::collections::HashMap;
use std::fmt::{self, Debug, Write};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::time::{Duration, Instant};

use libp2p::PeerId;

const MESSAGE_ID_BYTES: usize = 20;
/// As often as gossipsub sends a message again.
const WANTS_PER_MESSAGE: u8 = 3;
/// Longer than gossipsub keeps a message.
const MEMORY: Duration = Duration::from_secs(5);

/// Calls the function with each run of bytes in a value.
struct Visitor<F>(F);

impl<F: FnMut(&[u8])> Hasher for Visitor<F> {
    fn write(&mut self, bytes: &[u8]) {
        (self.0)(bytes)
    }

    fn finish(&self) -> u64 {
        0
    }
}

/// About what the message takes on the wire.
pub(crate) fn size(message: &impl Hash) -> usize {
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
pub(crate) struct Wants {
    since: Instant,
    /// By a hash of the peer and the message's id.
    counts: HashMap<u64, u8>,
    hasher: RandomState,
}

impl Wants {
    pub(crate) fn new() -> Self {
        Self {
            since: Instant::now(),
            counts: HashMap::new(),
            hasher: RandomState::new(),
        }
    }

    /// False if it asks for a message more often than that would be sent.
    pub(crate) fn allow(
        &mut self,
        peer: PeerId,
        message: &(impl Hash + Debug),
        now: Instant,
    ) -> bool {
        if now >= self.since + MEMORY {
            self.since = now;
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
                    is_allowed &= *count <= WANTS_PER_MESSAGE;
                }
            }));
        }
        is_allowed
    }
}
