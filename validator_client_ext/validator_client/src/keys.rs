//! Where the keys come from: the public devnet series, keystores on disk, and the Keymanager API.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bls::SecretKey;
use environment::{create_directory, sync_parent, write_atomically};
use keystore::{Directories, Stored};
use rayon::prelude::*;
use types::{PublicKeyBytes, ValidatorIndex};
use zeroize::Zeroizing;

/// How many of the devnet keys each keystore's key is compared with.
const DEVNET_KEYS_CHECKED: u64 = 1 << 20;

pub(crate) struct Key {
    /// Boxed, so that a list of keys that grows or shrinks leaves no copies that are not zeroized.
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

/// The keystores on disk.
#[derive(Clone)]
pub(crate) struct KeyFiles {
    /// The keystores that the Keymanager API has written to the datadir.
    imported: Directories,
    /// The keystores named on the command line. They are never written to.
    external: Option<Directories>,
    /// A directory with an empty file for each key that the Keymanager API has deleted.
    deleted: PathBuf,
    is_devnet: bool,
}

impl KeyFiles {
    pub(crate) fn new(datadir: &Path, external: Option<Directories>, is_devnet: bool) -> Self {
        let imported = Directories::under(datadir);
        Self {
            imported,
            external,
            deleted: datadir.join("deleted_keys"),
            is_devnet,
        }
    }

    /// Whether the external directory is the datadir's own, as in Lighthouse's layout.
    fn directories_coincide(&self) -> bool {
        let canonical = |dirs: &Directories| fs::canonicalize(&dirs.validators).ok();
        self.external
            .as_ref()
            .is_some_and(|external| canonical(external) == canonical(&self.imported))
    }

    pub(crate) fn load(&self) -> Result<Vec<Key>> {
        let has_imported = self.imported.validators.exists() && !self.directories_coincide();
        let mut stored = if has_imported {
            self.imported.find()?
        } else {
            Vec::new()
        };
        if let Some(external) = &self.external {
            let found = external.find()?;
            ensure!(
                !found.is_empty() || self.directories_coincide(),
                "there are no keystores in {}",
                external.validators.display()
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
        self.reject_devnet_keys(&keys)?;
        Ok(keys)
    }

    /// Fails on a devnet key outside a devnet: anyone can compute it, whatever file it comes in.
    pub(crate) fn reject_devnet_keys(&self, keys: &[Key]) -> Result<()> {
        if self.is_devnet || keys.is_empty() {
            return Ok(());
        }
        let secrets = Zeroizing::new(
            keys.iter()
                .map(|key| key.secret.to_bytes())
                .collect::<Vec<_>>(),
        );
        let ours: HashSet<_> = secrets.iter().collect();
        let public = (0..DEVNET_KEYS_CHECKED)
            .into_par_iter()
            .find_any(|index| ours.contains(&SecretKey::interop(*index).to_bytes()));
        if let Some(index) = public {
            bail!(
                "a keystore holds devnet key {index}, which is public, and this network does not set WONDERBOOM_DEVNET"
            );
        }
        Ok(())
    }

    pub(crate) fn save(&self, key: &PublicKeyBytes, json: &str, password: &str) -> Result<()> {
        self.imported.save(key, json, password)?;
        let marker = self.deleted.join(key.to_string());
        if marker.exists() {
            fs::remove_file(&marker)
                .and_then(|()| sync_parent(&marker))
                .with_context(|| format!("cannot delete {}", marker.display()))
        } else {
            Ok(())
        }
    }

    /// Deletes a key. It is not loaded after a restart either, even if the external directory has
    /// it.
    pub(crate) fn delete(&self, key: &PublicKeyBytes) -> Result<()> {
        create_directory(&self.deleted, 0o777)?;
        write_atomically(&self.deleted.join(key.to_string()), b"", 0o600)?;
        if self.directories_coincide() {
            Ok(())
        } else {
            self.imported.remove(key)
        }
    }
}
