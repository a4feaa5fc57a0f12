//! The loaded keys, indexed by public key and by validator index.

use std::collections::HashMap;

use api::ValidatorIdentity;
use bls::{Message, SecretKey};
use types::{BitSet, PublicKeyBytes, SignatureBytes, ValidatorIndex};

use crate::keys::Key;

/// Higher indices from a beacon node are ignored, so that it cannot exhaust memory through the
/// table of validator indices.
pub(crate) const MAX_VALIDATOR_INDEX: u64 = 1 << 26;

#[derive(Default)]
pub(crate) struct Keyring {
    keys: Vec<Key>,
    /// A contiguous copy of the secret keys, since every slot sums them all in a random order. It
    /// never grows, so no reallocation leaves copies that are not zeroized.
    secrets: Vec<SecretKey>,
    /// The index in `keys` of each public key.
    by_public: HashMap<PublicKeyBytes, u32>,
    /// By validator index, the index in `keys` of that validator's key, if it is loaded.
    by_validator: Vec<Option<u32>>,
}

impl Keyring {
    /// This keyring with the keys in `added` that are new, and without those for which `kept` is
    /// false.
    pub(crate) fn with_changes(
        self,
        added: Vec<Key>,
        kept: impl Fn(&PublicKeyBytes) -> bool,
    ) -> Self {
        let mut keys = self.keys;
        let mut by_public = HashMap::new();
        keys.extend(added);
        keys.retain(|key| {
            let key_index = by_public.len() as u32;
            kept(&key.public) && *by_public.entry(key.public).or_insert(key_index) == key_index
        });
        let known: Vec<_> = keys
            .iter()
            .filter_map(|key| Some((key.public, key.index?)))
            .collect();
        let secrets = keys
            .iter()
            .map(|key| SecretKey::clone(&key.secret))
            .collect();
        let mut keyring = Self {
            keys,
            secrets,
            by_public,
            by_validator: Vec::new(),
        };
        keyring.set_indices(known);
        keyring
    }

    pub(crate) fn all(&self) -> &[Key] {
        &self.keys
    }

    pub(crate) fn key(&self, public: &PublicKeyBytes) -> Option<&Key> {
        self.keys.get(*self.by_public.get(public)? as usize)
    }

    /// The keys that have not been seen in the registry.
    pub(crate) fn without_index(&self) -> Vec<PublicKeyBytes> {
        self.keys
            .iter()
            .filter(|key| key.index.is_none())
            .map(|key| key.public)
            .collect()
    }

    pub(crate) fn set_identities(&mut self, identities: &[ValidatorIdentity]) {
        self.set_indices(
            identities
                .iter()
                .filter(|it| it.index.0 < MAX_VALIDATOR_INDEX)
                .map(|it| (it.pubkey, it.index)),
        );
    }

    pub(crate) fn set_indices(
        &mut self,
        indices: impl IntoIterator<Item = (PublicKeyBytes, ValidatorIndex)>,
    ) {
        for (public, index) in indices {
            self.by_validator
                .resize(self.by_validator.len().max(index.as_usize() + 1), None);
            if let Some(key_index) = self.by_public.get(&public).copied()
                && let Some((key, entry)) = self
                    .keys
                    .get_mut(key_index as usize)
                    .zip(self.by_validator.get_mut(index.as_usize()))
            {
                key.index = Some(index);
                *entry = Some(key_index);
            }
        }
    }

    pub(crate) fn validators(&self) -> BitSet {
        BitSet::from_members(
            0,
            self.by_validator
                .iter()
                .enumerate()
                .filter(|(_, key_index)| key_index.is_some())
                .map(|(index, _)| index),
        )
    }

    pub(crate) fn holds(&self, validator: ValidatorIndex) -> bool {
        self.key_index_of(validator).is_some()
    }

    pub(crate) fn key_index_of(&self, validator: ValidatorIndex) -> Option<usize> {
        self.by_validator
            .get(validator.as_usize())?
            .map(|key_index| key_index as usize)
    }

    pub(crate) fn secret(&self, validator: ValidatorIndex) -> Option<&SecretKey> {
        self.secrets.get(self.key_index_of(validator)?)
    }

    /// The aggregate signature of those of `validators` whose keys are loaded. It signs once, with
    /// the sum of their secret keys.
    pub(crate) fn sign_aggregate(
        &self,
        validators: impl Iterator<Item = ValidatorIndex>,
        message: &Message,
    ) -> Option<SignatureBytes> {
        let secrets = validators.filter_map(|validator| self.secret(validator));
        let sum = SecretKey::sum(secrets).ok()?;
        Some(sum.sign(message).to_bytes())
    }
}
