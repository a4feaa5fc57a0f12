//! Released names that have been replaced.
#![allow(deprecated)]

use types::{Config, Epoch, ForkName, Preset, Slot};

use crate::{Testnet, wonderboom_fork_slot};

/// The fork that is active in a slot.
#[deprecated(note = "use `types::ForkName`")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pipeline {
    /// [`ForkName::Fulu`].
    Committees,
    /// [`ForkName::Wonderboom`].
    Tree,
}

impl Pipeline {
    /// The fork that is active in `epoch`.
    #[deprecated(note = "use `Config::fork_name_at`")]
    pub fn in_epoch(config: &Config, epoch: Epoch) -> Self {
        match config.fork_name_at(epoch) {
            ForkName::Fulu => Self::Committees,
            _ => Self::Tree,
        }
    }

    /// The fork that is active in `slot`.
    #[deprecated(note = "use `Config::fork_name_at` with the slot's epoch")]
    pub fn in_slot<P: Preset>(config: &Config, slot: Slot) -> Self {
        Self::in_epoch(config, slot.epoch::<P>())
    }

    /// The former name of [`wonderboom_fork_slot`].
    #[deprecated(note = "use `wonderboom_fork_slot`")]
    pub fn fork_slot(config: &Config) -> Option<Slot> {
        wonderboom_fork_slot(config)
    }
}

impl Testnet {
    /// The fork that is active in `slot`.
    #[deprecated(note = "use `fork_name_at_slot`")]
    pub fn pipeline(&self, slot: Slot) -> Pipeline {
        Pipeline::in_epoch(&self.config, self.epoch_of(slot))
    }
}
