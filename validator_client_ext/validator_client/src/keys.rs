//! Where the keys come from: the public devnet series, keystores on disk, and the Keymanager API.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bls::SecretKey;
use environment::write_atomically;
use keystore::{Directories, Stored};
use rayon::prelude::*;
use types::{PublicKeyBytes, ValidatorIndex};
use zeroize::Zeroizing;

/// How many of the devnet keys a keystore's is compared with.
const DEVNET_KEYS_KNOWN: u64 = 1 << 20;

pub(crate) struct Key {
    /// Boxed, or a list of keys that grows or shrinks would leave copies that are never wiped.
    pub(crate) secret: Box<SecretKey>,
    pub(crate) public: PublicKeyBytes,
    /// `None` until it has been seen in the registry.
    pub(crate) index: Option<ValidatorIndex>,
    /// `None` for a key that is not from a keystore, and so cannot be deleted.
    pub(crate) derivation_path: Option<Box<str>>,
}

impl Key {
    pub(crate) fn new(secret: SecretKey, derivation_path: Option<&str>) -> Self {
        Self {
            public: secret.public_key().to_bytes(),
            secret: Box::new(secret),
            index: None,
            derivation_path: derivation_path.map(Into::into),
        }
    }

    pub(crate) fn devnet(indices: Range<u64>) -> Vec<Self> {
        indices
            .into_par_iter()
            .map(|index| Self::new(SecretKey::interop(index), None))
            .collect()
    }
}

#[derive(Clone)]
pub(crate) struct KeyFiles {
    /// In the datadir: what the Keymanager API has imported.
    own: Directories,
    /// The operator's, which are never written to.
    given: Option<Directories>,
    /// Has an empty file for each key that the API has deleted.
    deleted: PathBuf,
    is_devnet: bool,
}

impl KeyFiles {
    pub(crate) fn new(datadir: &Path, given: Option<Directories>, is_devnet: bool) -> Self {
        let own = Directories::under(datadir);
        Self {
            own,
            given,
            deleted: datadir.join("deleted_keys"),
            is_devnet,
        }
    }

    /// As in Lighthouse's layout, where the operator's directory is inside the datadir.
    fn own_is_given(&self) -> bool {
        let place = |dirs: &Directories| fs::canonicalize(&dirs.validators).ok();
        self.given
            .as_ref()
            .is_some_and(|given| place(given) == place(&self.own))
    }

    pub(crate) fn load(&self) -> Result<Vec<Key>> {
        let has_own = self.own.validators.exists() && !self.own_is_given();
        let mut stored = if has_own {
            self.own.find()?
        } else {
            Vec::new()
        };
        if let Some(given) = &self.given {
            let found = given.find()?;
            ensure!(
                !found.is_empty() || self.own_is_given(),
                "there are no keystores in {}",
                given.validators.display()
            );
            stored.extend(found);
        }
        let is_kept = |key: Option<PublicKeyBytes>| {
            key.is_none_or(|key| !self.deleted.join(key.to_string()).exists())
        };
        let open = |stored: &Stored| {
            Ok(Key::new(
                stored.decrypt()?,
                Some(stored.keystore.derivation_path()),
            ))
        };
        let mut keys: Vec<_> = stored
            .par_iter()
            .filter(|it| is_kept(it.keystore.pubkey()))
            .map(open)
            .collect::<Result<_>>()?;
        keys.retain(|key| is_kept(Some(key.public)));
        self.check_private(&keys)?;
        Ok(keys)
    }

    /// Anyone can compute a devnet key, whatever file it comes in.
    pub(crate) fn check_private(&self, keys: &[Key]) -> Result<()> {
        if self.is_devnet || keys.is_empty() {
            return Ok(());
        }
        let secrets = Zeroizing::new(
            keys.iter()
                .map(|key| key.secret.to_bytes())
                .collect::<Vec<_>>(),
        );
        let ours: HashSet<_> = secrets.iter().collect();
        let public = (0..DEVNET_KEYS_KNOWN)
            .into_par_iter()
            .find_any(|index| ours.contains(&SecretKey::interop(*index).to_bytes()));
        public.map_or(Ok(()), |index| anyhow::bail!("a keystore holds devnet key {index}, which is public, and this network does not set WONDERBOOM_DEVNET"))
    }

    pub(crate) fn save(&self, key: &PublicKeyBytes, json: &str, password: &str) -> Result<()> {
        self.own.save(key, json, password)?;
        let marker = self.deleted.join(key.to_string());
        if marker.exists() {
            fs::remove_file(&marker).with_context(|| format!("cannot delete {}", marker.display()))
        } else {
            Ok(())
        }
    }

    /// The key stays out after a restart, even if the operator's directory has it.
    pub(crate) fn delete(&self, key: &PublicKeyBytes) -> Result<()> {
        fs::create_dir_all(&self.deleted)
            .with_context(|| format!("cannot create {}", self.deleted.display()))?;
        write_atomically(&self.deleted.join(key.to_string()), b"", 0o600)?;
        if self.own_is_given() {
            Ok(())
        } else {
            self.own.remove(key)
        }
    }
}
