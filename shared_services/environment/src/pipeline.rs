//! Which way consensus is reached in a slot. Outside `spec/`, only this module reads the fork's epoch.

use types::{Config, Epoch, Preset, Slot, with_preset};

use crate::Testnet;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pipeline {
    /// Fulu's: committees attest on subnets, and beacon nodes publish what their validators sign.
    Committees,
    /// Wonderboom's: everyone votes through the tree, and all but blocks leaves through the gateway.
    Tree,
}

impl Pipeline {
    pub fn in_epoch(config: &Config, epoch: Epoch) -> Self {
        if epoch < config.wonderboom_fork_epoch {
            Self::Committees
        } else {
            Self::Tree
        }
    }

    pub fn in_slot<P: Preset>(config: &Config, slot: Slot) -> Self {
        Self::in_epoch(config, slot.epoch::<P>())
    }

    /// The first slot with a tree, if there will be one.
    pub fn fork_slot(config: &Config) -> Option<Slot> {
        with_preset!(config.preset_base, P => config.wonderboom_fork_epoch.start_slot::<P>().ok())
    }
}

impl Testnet {
    pub fn pipeline(&self, slot: Slot) -> Pipeline {
        Pipeline::in_epoch(&self.config, self.epoch_of(slot))
    }
}
