//! Decoding states and blocks as a given fork, or as the fork of their slot.

use serde::de::{DeserializeOwned, Deserializer, Error};
use ssz::{Decode, DecodeError, SszDecoderBuilder};

use super::{Fields, Layout, from_ssz_bytes};
use crate::{
    BeaconBlock, BeaconBlockBody, BeaconState, Config, ForkName, Preset, Root, SignatureBytes,
    SignedBeaconBlock, Slot, ValidatorIndex,
};

/// Where the slot starts in a state's SSZ: after `genesis_time` and `genesis_validators_root`.
const STATE_SLOT_POSITION: usize = 8 + 32;
/// Where it starts in a signed block's SSZ: after the message's offset and the signature.
const SIGNED_BLOCK_SLOT_POSITION: usize = ssz::BYTES_PER_LENGTH_OFFSET + 96;

/// A state or a block, whose fields depend on the fork. Each method refuses the fields of any other
/// fork. `config` says whether the network has the fields for regions.
pub trait ForkedContainer: Sized {
    /// Decodes SSZ whose fork is known, as from an `Eth-Consensus-Version` header or a fork digest.
    fn from_ssz_bytes_for_fork(
        bytes: &[u8],
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, DecodeError>;

    /// Decodes SSZ as the fork that `config` schedules for the slot in it. Slot 0 may also be Fulu,
    /// since a fork at epoch 0 upgrades a Fulu genesis state and keeps its block.
    fn from_ssz_bytes_with_config(bytes: &[u8], config: &Config) -> Result<Self, DecodeError>;

    /// Reads JSON whose fork is known, as from the Beacon API's `version` field.
    fn deserialize_for_fork<'de, D: Deserializer<'de>>(
        deserializer: D,
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, D::Error>;
}

impl<P: Preset> ForkedContainer for BeaconState<P> {
    fn from_ssz_bytes_for_fork(
        bytes: &[u8],
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, DecodeError> {
        from_ssz_bytes(bytes, layout(fork, config))
    }

    fn from_ssz_bytes_with_config(bytes: &[u8], config: &Config) -> Result<Self, DecodeError> {
        decode_by_slot::<P, _>(bytes, STATE_SLOT_POSITION, config)
    }

    fn deserialize_for_fork<'de, D: Deserializer<'de>>(
        deserializer: D,
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, D::Error> {
        deserialize_as(deserializer, fork, config, |state: &mut Self| state)
    }
}

impl<P: Preset> ForkedContainer for BeaconBlock<P> {
    fn from_ssz_bytes_for_fork(
        bytes: &[u8],
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, DecodeError> {
        let mut builder = SszDecoderBuilder::new(bytes);
        builder.register_type::<Slot>()?;
        builder.register_type::<ValidatorIndex>()?;
        builder.register_type::<Root>()?;
        builder.register_type::<Root>()?;
        builder.register_type::<BeaconBlockBody<P>>()?;
        let mut decoder = builder.build()?;
        Ok(Self {
            slot: decoder.decode_next()?,
            proposer_index: decoder.decode_next()?,
            parent_root: decoder.decode_next()?,
            state_root: decoder.decode_next()?,
            body: decoder.decode_next_with(|body| from_ssz_bytes(body, layout(fork, config)))?,
        })
    }

    fn from_ssz_bytes_with_config(bytes: &[u8], config: &Config) -> Result<Self, DecodeError> {
        decode_by_slot::<P, _>(bytes, 0, config)
    }

    fn deserialize_for_fork<'de, D: Deserializer<'de>>(
        deserializer: D,
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, D::Error> {
        deserialize_as(deserializer, fork, config, |block: &mut Self| {
            &mut block.body
        })
    }
}

impl<P: Preset> ForkedContainer for SignedBeaconBlock<P> {
    fn from_ssz_bytes_for_fork(
        bytes: &[u8],
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, DecodeError> {
        let mut builder = SszDecoderBuilder::new(bytes);
        builder.register_type::<BeaconBlock<P>>()?;
        builder.register_type::<SignatureBytes>()?;
        let mut decoder = builder.build()?;
        Ok(Self {
            message: decoder.decode_next_with(|message| {
                BeaconBlock::from_ssz_bytes_for_fork(message, fork, config)
            })?,
            signature: decoder.decode_next()?,
        })
    }

    fn from_ssz_bytes_with_config(bytes: &[u8], config: &Config) -> Result<Self, DecodeError> {
        decode_by_slot::<P, _>(bytes, SIGNED_BLOCK_SLOT_POSITION, config)
    }

    fn deserialize_for_fork<'de, D: Deserializer<'de>>(
        deserializer: D,
        fork: ForkName,
        config: &Config,
    ) -> Result<Self, D::Error> {
        deserialize_as(deserializer, fork, config, |block: &mut Self| {
            &mut block.message.body
        })
    }
}

fn layout(fork: ForkName, config: &Config) -> Layout<ForkName> {
    Layout {
        fork,
        regions: config.wonderboom_regions,
    }
}

fn decode_by_slot<P: Preset, T: ForkedContainer>(
    bytes: &[u8],
    slot_position: usize,
    config: &Config,
) -> Result<T, DecodeError> {
    let end = slot_position.saturating_add(Slot::ssz_fixed_len());
    let slot = bytes
        .get(slot_position..end)
        .ok_or(DecodeError::InvalidByteLength {
            len: bytes.len(),
            expected: end,
        })
        .and_then(Slot::from_ssz_bytes)?;
    let fork = config.fork_name_at(slot.epoch::<P>());
    match T::from_ssz_bytes_for_fork(bytes, fork, config) {
        Err(error) if slot == Slot(0) => {
            T::from_ssz_bytes_for_fork(bytes, ForkName::Fulu, config).or(Err(error))
        }
        result => result,
    }
}

/// Reads a `T`, and checks that the forked container in it has the fields of `fork`.
fn deserialize_as<'de, D, T, F>(
    deserializer: D,
    fork: ForkName,
    config: &Config,
    forked_part: fn(&mut T) -> &mut F,
) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned,
    F: Fields<Fork = ForkName>,
{
    let mut value = T::deserialize(deserializer)?;
    if forked_part(&mut value).conform_to(layout(fork, config)) {
        Ok(value)
    } else {
        Err(D::Error::custom(format!(
            "the fields are not those of {fork} on this network"
        )))
    }
}
