//! The gateway's one extension point: a hook on the messages that it sends.

use std::sync::Arc;

use network::{PeerId, TreeMessage};
use tree::{Bundle, Tree};

/// Makes the [`OutboundInterceptor`] for a slot.
pub type InterceptorFactory = Arc<dyn Fn(Arc<Tree>) -> Box<dyn OutboundInterceptor> + Send + Sync>;

/// Observes one slot's bundles, and may replace, delay or drop the gateway's outbound messages. The
/// default methods change nothing.
pub trait OutboundInterceptor: Send {
    /// Called with each bundle from the validator client, before it is sent.
    fn see_own(&mut self, _bundle: &Bundle) {}

    /// Called with each bundle that was admitted from another gateway.
    fn see(&mut self, _bundle: &Bundle) {}

    /// Intercepts `message` on its way to a gateway, or to gossip if the recipient is `None`.
    /// Returns the messages to send instead, each with its earliest time in milliseconds into the
    /// slot.
    fn carry(&mut self, message: TreeMessage, _to: Option<PeerId>) -> Vec<(TreeMessage, u64)> {
        vec![(message, 0)]
    }
}

/// The interceptor of normal operation: it sends every message unchanged and at once.
pub struct PassThrough;

impl OutboundInterceptor for PassThrough {}
