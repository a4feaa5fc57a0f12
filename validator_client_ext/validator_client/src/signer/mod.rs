//! The keys and their slashing protection, which one thread owns.

mod non_slashable;
mod slashable;

use anyhow::{Context, Result};
use environment::Testnet;
use slashing_protection::SlashingProtection;
use slog::Logger;
use types::{PublicKeyBytes, SlotCheckpoint};

use crate::keyring::Keyring;
use crate::keys::Key;

/// Signs the validators' messages. Methods named `get_*` are those of the validator guides.
pub(crate) struct Signer {
    /// In the same order as the keys of `protection`.
    pub(crate) keys: Keyring,
    pub(crate) protection: SlashingProtection,
    /// The highest source that any key has voted with since this process started.
    highest_source: SlotCheckpoint,
    testnet: Testnet,
    log: Logger,
}

impl Signer {
    pub(crate) fn new(protection: SlashingProtection, testnet: Testnet, log: Logger) -> Self {
        Self {
            keys: Keyring::default(),
            protection,
            highest_source: SlotCheckpoint::default(),
            testnet,
            log,
        }
    }

    /// Adds the keys in `added` that are new, and drops the keys for which `kept` is false.
    pub(crate) fn change_keys(
        &mut self,
        added: Vec<Key>,
        kept: impl Fn(&PublicKeyBytes) -> bool,
    ) -> Result<()> {
        // Approvals are matched to keys by index. If the write fails, the two lists could differ,
        // so the keyring is left empty and nothing more is signed.
        let keys = std::mem::take(&mut self.keys).with_changes(added, kept);
        self.protection
            .set_keys(keys.all().iter().map(|key| key.public).collect())
            .context("cannot write the slashing protection")?;
        self.keys = keys;
        Ok(())
    }
}
