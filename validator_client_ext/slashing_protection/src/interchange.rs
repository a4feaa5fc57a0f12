//! EIP-3076, the format in which signing history moves between clients.
//!
//! The standard has only epochs. A key that has voted gets an extra list, `signed_votes`, and an
//! attestation that covers those votes, so that its history stays safe in a tool that drops the
//! list.

use std::collections::{BTreeMap, BTreeSet};

use redb::ReadableTable;
use serde::{Deserialize, Deserializer, Serialize, de};
use types::{Epoch, PublicKeyBytes, Root, Slot};

use crate::shared_watermarks::{group_keys, raise_watermarks, vote_watermark};
use crate::watermark::{UNKNOWN_ROOT, Watermark, merge};
use crate::{
    ATTESTATIONS, BLOCKS, Error, SHARED_WATERMARK_IDS, SHARED_WATERMARKS, SlashingProtection,
    highest_attestation, write,
};

const VERSION: u64 = 5;

/// The signing history of some keys, as an EIP-3076 document.
#[derive(Debug, Serialize, Deserialize)]
pub struct Interchange {
    metadata: Metadata,
    data: Vec<History>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Metadata {
    #[serde(with = "serde_utils::quoted_u64")]
    interchange_format_version: u64,
    #[serde(deserialize_with = "hex")]
    genesis_validators_root: Root,
}

#[derive(Debug, Serialize, Deserialize)]
struct History {
    #[serde(deserialize_with = "hex")]
    pubkey: PublicKeyBytes,
    signed_blocks: Vec<Block>,
    signed_attestations: Vec<Attestation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    signed_votes: Vec<Vote>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Block {
    slot: Slot,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Attestation {
    source_epoch: Epoch,
    target_epoch: Epoch,
}

#[derive(Debug, Serialize, Deserialize)]
struct Vote {
    source_slot: Slot,
    target_slot: Slot,
}

fn hex<'de, D: Deserializer<'de>, T: std::str::FromStr<Err: std::fmt::Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    String::deserialize(deserializer)?
        .trim()
        .to_lowercase()
        .parse()
        .map_err(de::Error::custom)
}

impl Vote {
    /// An attestation whose watermark refuses everything that is slashable with this vote.
    fn covering_attestation(&self, slots_per_epoch: u64) -> Attestation {
        let round_up = |slot: Slot| Epoch(slot.0.div_ceil(slots_per_epoch));
        Attestation {
            source_epoch: round_up(self.source_slot),
            target_epoch: round_up(self.target_slot),
        }
    }
}

/// Removes the attestations that an export added to cover `votes`, one for each vote.
fn remove_covering_attestations(
    attestations: &mut Vec<Attestation>,
    votes: &[Vote],
    slots_per_epoch: u64,
) {
    let mut covers: BTreeMap<Attestation, usize> = BTreeMap::new();
    for vote in votes {
        *covers
            .entry(vote.covering_attestation(slots_per_epoch))
            .or_default() += 1;
    }
    attestations.retain(|attestation| match covers.get_mut(attestation) {
        Some(remaining) if *remaining > 0 => {
            *remaining -= 1;
            false
        }
        _ => true,
    });
}

impl Interchange {
    /// Parses a document of format version 5. A byte-order mark is allowed.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        let interchange: Self = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::Malformed(error.to_string()))?;
        match interchange.metadata.interchange_format_version {
            VERSION => Ok(interchange),
            other => Err(Error::Malformed(format!(
                "its format version is {other}, not {VERSION}"
            ))),
        }
    }

    /// The network that the history belongs to.
    pub fn genesis_validators_root(&self) -> Root {
        self.metadata.genesis_validators_root
    }

    /// The keys that the document has an entry for.
    pub fn keys(&self) -> BTreeSet<PublicKeyBytes> {
        self.data.iter().map(|history| history.pubkey).collect()
    }
}

impl SlashingProtection {
    /// Imports a history, atomically. It raises watermarks and never lowers one.
    pub fn import(&mut self, interchange: Interchange) -> Result<(), Error> {
        if interchange.genesis_validators_root() != self.genesis_validators_root {
            return Err(Error::WrongNetwork);
        }
        (self.key_groups, self.highest_attestation) = write(&self.db, |txn| {
            let mut blocks = txn.open_table(BLOCKS)?;
            let mut attestations = txn.open_table(ATTESTATIONS)?;
            let mut votes: BTreeMap<PublicKeyBytes, Watermark> = BTreeMap::new();
            for History {
                pubkey,
                signed_blocks,
                mut signed_attestations,
                signed_votes,
            } in interchange.data
            {
                let latest = blocks.get(pubkey.0)?.map(|it| it.value().0);
                if let Some(slot) = signed_blocks
                    .iter()
                    .map(|block| block.slot.0)
                    .max()
                    .filter(|slot| Some(*slot) >= latest)
                {
                    blocks.insert(pubkey.0, (slot, UNKNOWN_ROOT))?;
                }
                remove_covering_attestations(
                    &mut signed_attestations,
                    &signed_votes,
                    self.slots_per_epoch,
                );
                for vote in signed_votes {
                    let vote = (vote.source_slot.0, vote.target_slot.0, UNKNOWN_ROOT);
                    let raised = merge(votes.get(&pubkey).copied(), vote);
                    votes.insert(pubkey, raised);
                }
                let latest = attestations.get(pubkey.0)?.map(|it| it.value());
                let raise = |old, it: &Attestation| {
                    Some(merge(
                        old,
                        (it.source_epoch.0, it.target_epoch.0, UNKNOWN_ROOT),
                    ))
                };
                if let Some(watermark) = signed_attestations.iter().fold(latest, raise) {
                    attestations.insert(pubkey.0, watermark)?;
                }
            }
            drop(attestations);
            raise_watermarks(txn, votes)?;
            Ok((group_keys(txn, &self.keys)?, highest_attestation(txn)?))
        })?;
        Ok(())
    }

    /// Exports the watermarks of the known keys for which `wanted` is true.
    pub fn export(&self, wanted: impl Fn(&PublicKeyBytes) -> bool) -> Result<Interchange, Error> {
        let data = write(&self.db, |txn| {
            let blocks = txn.open_table(BLOCKS)?;
            let attestations = txn.open_table(ATTESTATIONS)?;
            let shared_ids = txn.open_table(SHARED_WATERMARK_IDS)?;
            let shared = txn.open_table(SHARED_WATERMARKS)?;
            let mut keys = BTreeSet::new();
            for entry in blocks.iter()? {
                keys.insert(entry?.0.value());
            }
            for entry in attestations.iter()? {
                keys.insert(entry?.0.value());
            }
            for entry in shared_ids.iter()? {
                keys.insert(entry?.0.value());
            }
            let history = |pubkey: PublicKeyBytes| {
                let vote = vote_watermark(&shared_ids, &shared, &pubkey)?.map(|it| Vote {
                    source_slot: Slot(it.0),
                    target_slot: Slot(it.1),
                });
                let attested = attestations.get(pubkey.0)?.map(|it| it.value());
                let attested = attested.map(|it| Attestation {
                    source_epoch: Epoch(it.0),
                    target_epoch: Epoch(it.1),
                });
                let block = blocks.get(pubkey.0)?.map(|it| Block {
                    slot: Slot(it.value().0),
                });
                Ok(History {
                    pubkey,
                    signed_blocks: Vec::from_iter(block),
                    signed_attestations: attested
                        .into_iter()
                        .chain(
                            vote.as_ref()
                                .map(|it| it.covering_attestation(self.slots_per_epoch)),
                        )
                        .collect(),
                    signed_votes: vote.into_iter().collect(),
                })
            };
            keys.into_iter()
                .map(PublicKeyBytes::new)
                .filter(wanted)
                .map(history)
                .collect()
        })?;
        let metadata = Metadata {
            interchange_format_version: VERSION,
            genesis_validators_root: self.genesis_validators_root,
        };
        Ok(Interchange { metadata, data })
    }
}
