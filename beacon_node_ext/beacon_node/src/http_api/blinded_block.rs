//! A block with its payload's header in place of the payload. It has the same hash tree root.

use serde::{Serialize, Serializer};
use ssz::{BYTES_PER_LENGTH_OFFSET, Encode, SszEncoder};
use types::{
    BeaconBlock, BeaconBlockBody, ExecutionPayloadHeader, Preset, RegionalBody, Root,
    SignatureBytes, SignedBeaconBlock, Slot, ValidatorIndex, WonderboomBody,
};

#[derive(Serialize, ssz_derive::Encode)]
#[serde(bound = "")]
pub(super) struct SignedBlindedBeaconBlock<P: Preset> {
    message: BlindedBeaconBlock<P>,
    signature: SignatureBytes,
}

#[derive(Serialize, ssz_derive::Encode)]
#[serde(bound = "")]
struct BlindedBeaconBlock<P: Preset> {
    slot: Slot,
    proposer_index: ValidatorIndex,
    parent_root: Root,
    state_root: Root,
    body: BlindedBody<P>,
}

struct BlindedBody<P: Preset> {
    header: ExecutionPayloadHeader,
    /// The other fields, around an empty payload.
    rest: BeaconBlockBody<P>,
}

impl<P: Preset> From<SignedBeaconBlock<P>> for SignedBlindedBeaconBlock<P> {
    fn from(SignedBeaconBlock { message, signature }: SignedBeaconBlock<P>) -> Self {
        let BeaconBlock {
            slot,
            proposer_index,
            parent_root,
            state_root,
            body: mut rest,
        } = message;
        let header = std::mem::take(&mut rest.execution_payload).header();
        let message = BlindedBeaconBlock {
            slot,
            proposer_index,
            parent_root,
            state_root,
            body: BlindedBody { header, rest },
        };
        Self { message, signature }
    }
}

impl<P: Preset> Serialize for BlindedBody<P> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut body = serde_json::json!(self.rest);
        if let Some(fields) = body.as_object_mut() {
            fields.remove("execution_payload");
            let header = serde_json::json!(self.header);
            fields.insert("execution_payload_header".into(), header);
        }
        body.serialize(serializer)
    }
}

/// One field's SSZ.
struct Field {
    is_fixed_len: bool,
    bytes: Vec<u8>,
}

impl Field {
    fn len_in_fixed_part(&self) -> usize {
        if self.is_fixed_len {
            self.bytes.len()
        } else {
            BYTES_PER_LENGTH_OFFSET
        }
    }
}

fn field<T: Encode>(value: &T) -> Field {
    Field {
        is_fixed_len: T::is_ssz_fixed_len(),
        bytes: value.as_ssz_bytes(),
    }
}

impl<P: Preset> BlindedBody<P> {
    /// The patterns name every field, so that a new one cannot be forgotten here.
    fn fields(&self) -> Vec<Field> {
        let BeaconBlockBody {
            randao_reveal,
            eth1_data,
            graffiti,
            proposer_slashings,
            attester_slashings,
            attestations,
            deposits,
            voluntary_exits,
            sync_aggregate,
            execution_payload: _,
            bls_to_execution_changes,
            blob_kzg_commitments,
            execution_requests,
            wonderboom,
        } = &self.rest;
        let mut fields = vec![
            field(randao_reveal),
            field(eth1_data),
            field(graffiti),
            field(proposer_slashings),
            field(attester_slashings),
            field(attestations),
            field(deposits),
            field(voluntary_exits),
            field(sync_aggregate),
            field(&self.header),
            field(bls_to_execution_changes),
            field(blob_kzg_commitments),
            field(execution_requests),
        ];
        if let Some(WonderboomBody {
            vote_aggregates,
            vote_slashings,
            cross_fork_slashings,
            regional,
        }) = wonderboom
        {
            fields.push(field(vote_aggregates));
            fields.push(field(vote_slashings));
            fields.push(field(cross_fork_slashings));
            if let Some(RegionalBody { region_changes }) = regional {
                fields.push(field(region_changes));
            }
        }
        fields
    }
}

impl<P: Preset> Encode for BlindedBody<P> {
    fn is_ssz_fixed_len() -> bool {
        false
    }

    fn ssz_append(&self, buffer: &mut Vec<u8>) {
        let fields = self.fields();
        let fixed_part_len = fields.iter().map(Field::len_in_fixed_part).sum();
        let mut encoder = SszEncoder::container(buffer, fixed_part_len);
        for field in &fields {
            encoder.append_parameterized(field.is_fixed_len, |buffer| {
                buffer.extend_from_slice(&field.bytes)
            });
        }
        encoder.finalize();
    }

    fn ssz_bytes_len(&self) -> usize {
        let with_offset = |field: &Field| {
            field.bytes.len() + usize::from(!field.is_fixed_len) * BYTES_PER_LENGTH_OFFSET
        };
        self.fields().iter().map(with_offset).sum()
    }
}

#[cfg(test)]
mod tests {
    use types::Minimal;

    use super::*;

    /// Every offset after the payload's moves by the difference in length, and nothing else changes.
    #[test]
    fn only_the_payload_differs_from_the_full_body_in_every_layout() {
        // After the 200 bytes of the first three fields, five offsets and a sync aggregate.
        const PAYLOAD_OFFSET: usize = 200 + 5 * 4 + 4 + 96;
        let regional = WonderboomBody {
            regional: Some(RegionalBody::default()),
            ..Default::default()
        };
        for (wonderboom, later_fields) in [
            (None, 3),
            (Some(WonderboomBody::default()), 6),
            (Some(regional), 7),
        ] {
            let mut message = BeaconBlock::<Minimal>::default();
            message.body.wonderboom = wonderboom;
            message.body.graffiti = Root::repeat_byte(1);
            message.body.execution_payload.block_number = 7;
            let header = message.body.execution_payload.header().as_ssz_bytes();
            let payload_len = message.body.execution_payload.ssz_bytes_len();

            let mut expected = message.body.as_ssz_bytes();
            let offset_at = |bytes: &[u8], at: usize| ssz::read_offset(&bytes[at..]).unwrap();
            let start = offset_at(&expected, PAYLOAD_OFFSET);
            expected.splice(start..start + payload_len, header.iter().copied());
            for at in (1..=later_fields).map(|field| PAYLOAD_OFFSET + 4 * field) {
                let moved = offset_at(&expected, at) + header.len() - payload_len;
                expected[at..at + 4].copy_from_slice(&(moved as u32).to_le_bytes());
            }

            let signature = SignatureBytes::ZERO;
            let blinded = SignedBlindedBeaconBlock::from(SignedBeaconBlock { message, signature });
            assert_eq!(blinded.message.body.as_ssz_bytes(), expected);
            assert_eq!(blinded.message.body.ssz_bytes_len(), expected.len());
            let body = serde_json::json!(blinded.message.body);
            assert_eq!(body["execution_payload_header"]["block_number"], "7");
            assert!(body.get("execution_payload").is_none());
        }
    }
}
