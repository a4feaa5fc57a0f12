//! The reasons that a `Goodbye` gives, and how long each keeps the two peers apart.

use std::time::Duration;

const CLIENT_SHUT_DOWN: u64 = 1;
pub(super) const IRRELEVANT_NETWORK: u64 = 2;
// The codes from 128 are not in the specification, but Lighthouse, Lodestar and Prysm share them.
const UNABLE_TO_VERIFY_NETWORK: u64 = 128;
const SCORE_TOO_LOW: u64 = 250;
const BANNED: u64 = 251;
const ADDRESS_BANNED: u64 = 252;

/// The least time before a peer is dialled again, after either side has given this reason.
pub(super) fn pause_after(reason: u64) -> Duration {
    Duration::from_secs(match reason {
        CLIENT_SHUT_DOWN => 2,
        IRRELEVANT_NETWORK | UNABLE_TO_VERIFY_NETWORK => 300,
        SCORE_TOO_LOW | BANNED | ADDRESS_BANNED => 1800,
        _ => 60,
    })
}
