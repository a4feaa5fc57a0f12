//! Macros that give a struct its SSZ, Merkle and JSON forms.

/// SSZ containers. In JSON, integers are strings and bytes are hex.
macro_rules! containers {
    ($($(#[$meta:meta])* pub struct $name:ident $(<$preset:ident>)? {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    })*) => {$(
        #[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
        #[derive(ssz_derive::Encode, ssz_derive::Decode, tree_hash_derive::TreeHash)]
        #[serde(bound = "")]
        $(#[$meta])*
        pub struct $name $(<$preset: crate::Preset>)? {
            $($(#[$field_meta])* pub $field: $type,)*
        }
    )*};
}

/// A variable-length container to which Wonderboom appends fields.
///
/// Its first offset gives the length of its fixed part, and so tells the fork: decoding needs no
/// context. Whether that fork is the right one for the slot is for the state transition to check.
macro_rules! forked_container {
    (
        $(#[$meta:meta])* pub struct $name:ident<$preset:ident> {
            $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
        }
        $(#[$added_meta:meta])* pub struct $added:ident $(<$added_preset:ident>)? {
            $($(#[$new_meta:meta])* $new:ident: $new_type:ty,)*
        }
    ) => {
        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(bound = "")]
        $(#[$meta])*
        pub struct $name<$preset: crate::Preset> {
            $($(#[$field_meta])* pub $field: $type,)*
            /// The fields that the fork appends; `None` under Fulu.
            #[serde(flatten)]
            pub wonderboom: Option<$added $(<$added_preset>)?>,
        }

        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(bound = "")]
        $(#[$added_meta])*
        pub struct $added $(<$added_preset: crate::Preset>)? {
            $($(#[$new_meta])* pub $new: $new_type,)*
        }

        impl<$preset: crate::Preset> $name<$preset> {
            pub fn fork_name(&self) -> crate::ForkName {
                if self.wonderboom.is_some() { crate::ForkName::Wonderboom } else { crate::ForkName::Fulu }
            }
        }

        impl<$preset: crate::Preset> ssz::Encode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn ssz_bytes_len(&self) -> usize {
                use crate::container::field_len;
                let added = self.wonderboom.iter().flat_map(|added| [$(field_len(&added.$new)),*]);
                [$(field_len(&self.$field)),*].into_iter().chain(added).sum()
            }

            fn ssz_append(&self, buf: &mut Vec<u8>) {
                let added = self.wonderboom.iter().flat_map(|_| [$(<$new_type as ssz::Encode>::ssz_fixed_len()),*]);
                let fixed = [$(<$type as ssz::Encode>::ssz_fixed_len()),*].into_iter().chain(added).sum();
                let mut encoder = ssz::SszEncoder::container(buf, fixed);
                $(encoder.append(&self.$field);)*
                if let Some(added) = &self.wonderboom {
                    $(encoder.append(&added.$new);)*
                }
                encoder.finalize();
            }
        }

        impl<$preset: crate::Preset> ssz::Decode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn from_ssz_bytes(bytes: &[u8]) -> Result<Self, ssz::DecodeError> {
                let split = |forked: bool| {
                    let mut builder = ssz::SszDecoderBuilder::new(bytes);
                    $(builder.register_type::<$type>()?;)*
                    if forked {
                        $(builder.register_type::<$new_type>()?;)*
                    }
                    builder.build()
                };
                let (forked, mut decoder) = match split(false) {
                    Err(ssz::DecodeError::OffsetSkipsVariableBytes(_)) => (true, split(true)?),
                    fulu => (false, fulu?),
                };
                Ok(Self {
                    $($field: decoder.decode_next()?,)*
                    wonderboom: if forked { Some($added { $($new: decoder.decode_next()?,)* }) } else { None },
                })
            }
        }

        impl<$preset: crate::Preset> tree_hash::TreeHash for $name<$preset> {
            fn tree_hash_type() -> tree_hash::TreeHashType {
                tree_hash::TreeHashType::Container
            }

            fn tree_hash_packed_encoding(&self) -> tree_hash::PackedEncoding {
                tree_hash::PackedEncoding::from_slice(self.tree_hash_root().as_slice())
            }

            fn tree_hash_packing_factor() -> usize {
                1
            }

            fn tree_hash_root(&self) -> crate::Root {
                let mut roots = vec![$(self.$field.tree_hash_root().0),*];
                if let Some(added) = &self.wonderboom {
                    roots.extend([$(added.$new.tree_hash_root().0),*]);
                }
                tree_hash::merkle_root(roots.as_flattened(), 0)
            }
        }
    };
}

/// The bytes that a field adds to its container, its offset included.
pub(crate) fn field_len<T: ssz::Encode>(field: &T) -> usize {
    let offset = if T::is_ssz_fixed_len() { 0 } else { ssz::BYTES_PER_LENGTH_OFFSET };
    field.ssz_bytes_len().saturating_add(offset)
}
