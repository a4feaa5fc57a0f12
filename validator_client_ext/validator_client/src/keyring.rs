//! The keys that are loaded, found by public key or by validator index.

use std::collections::HashMap;

use api::ValidatorIdentity;
use bls::{Message, SecretKey};
use types::{BitSet, PublicKeyBytes, SignatureBytes, ValidatorIndex};

use crate::keys::Key;

/// A beacon node must not be able to make the table of indices take all the memory.
pub(crate) const MAX_INDEX: u64 = 1 << 26;

#[derive(Default)]
pub(crate) struct Keyring {
    keys: Vec<Key>,
    /// Their secrets again, side by side, since every slot adds them all up in a random order.
    /// It never grows, so it leaves no copies.
    secrets: Vec<SecretKey>,
    /// The place of each key in `keys`.
    by_public: HashMap<PublicKeyBytes, u32>,
    /// By validator index, the place in `keys` of each of ours.
    places: Vec<Option<u32>>,
}

impl Keyring {
    /// With those of the keys that are new, and without those that are not `kept`.
    pub(crate) fn changed(self, added: Vec<Key>, kept: impl Fn(&PublicKeyBytes) -> bool) -> Self {
        let mut keys = self.keys;
        let mut by_public = HashMap::new();
        keys.extend(added);
        keys.retain(|key| {
            let place = by_public.len() as u32;
            kept(&key.public) && *by_public.entry(key.public).or_insert(place) == place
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
            places: Vec::new(),
        };
        keyring.register(known);
        keyring
    }

    pub(crate) fn all(&self) -> &[Key] {
        &self.keys
    }

    pub(crate) fn key(&self, public: &PublicKeyBytes) -> Option<&Key> {
        self.keys.get(*self.by_public.get(public)? as usize)
    }

    /// The keys that have not been seen in the registry.
    pub(crate) fn unregistered(&self) -> Vec<PublicKeyBytes> {
        self.keys
            .iter()
            .filter(|key| key.index.is_none())
            .map(|key| key.public)
            .collect()
    }

    pub(crate) fn identify(&mut self, identities: &[ValidatorIdentity]) {
        self.register(
            identities
                .iter()
                .filter(|it| it.index.0 < MAX_INDEX)
                .map(|it| (it.pubkey, it.index)),
        );
    }

    pub(crate) fn register(
        &mut self,
        indices: impl IntoIterator<Item = (PublicKeyBytes, ValidatorIndex)>,
    ) {
        for (public, index) in indices {
            self.places
                .resize(self.places.len().max(index.as_usize() + 1), None);
            if let Some(place) = self.by_public.get(&public).copied()
                && let Some((key, entry)) = self
                    .keys
                    .get_mut(place as usize)
                    .zip(self.places.get_mut(index.as_usize()))
            {
                (key.index, *entry) = (Some(index), Some(place));
            }
        }
    }

    pub(crate) fn validators(&self) -> BitSet {
        BitSet::from_members(
            0,
            self.places
                .iter()
                .enumerate()
                .filter(|(_, place)| place.is_some())
                .map(|(index, _)| index),
        )
    }

    pub(crate) fn holds(&self, validator: ValidatorIndex) -> bool {
        self.place_of(validator).is_some()
    }

    pub(crate) fn place_of(&self, validator: ValidatorIndex) -> Option<usize> {
        self.places
            .get(validator.as_usize())?
            .map(|place| place as usize)
    }

    pub(crate) fn secret(&self, validator: ValidatorIndex) -> Option<&SecretKey> {
        self.secrets.get(self.place_of(validator)?)
    }

    /// Signing once with the sum of the keys gives the aggregate of their signatures.
    pub(crate) fn sign_together(
        &self,
        validators: impl Iterator<Item = ValidatorIndex>,
        message: &Message,
    ) -> Option<SignatureBytes> {
        Some(
            SecretKey::sum(validators.filter_map(|validator| self.secret(validator)))
                .ok()?
                .sign(message)
                .to_bytes(),
        )
    }
}
