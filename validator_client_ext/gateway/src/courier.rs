//! The last step of a message before it leaves the gateway.

use std::sync::Arc;

use network::{PeerId, TreeMessage};
use tree::{Bundle, Tree};

/// Makes the [`Courier`] for a slot.
pub type Couriers = Arc<dyn Fn(Arc<Tree>) -> Box<dyn Courier> + Send + Sync>;

/// Experiments give a gateway another one of these. The defaults are what an honest gateway does.
pub trait Courier: Send {
    /// Sees each bundle from the validator client, before it is sent.
    fn see_own(&mut self, _bundle: &Bundle) {}

    /// Sees each bundle that another gateway was entitled to send.
    fn see(&mut self, _bundle: &Bundle) {}

    /// What goes to a gateway, or with `None` on gossip, when the seats here have `message` for it.
    /// Each comes with the time into the slot before which it must not leave.
    fn carry(&mut self, message: TreeMessage, _to: Option<PeerId>) -> Vec<(TreeMessage, u64)> {
        vec![(message, 0)]
    }
}

pub struct HonestCourier;

impl Courier for HonestCourier {}
