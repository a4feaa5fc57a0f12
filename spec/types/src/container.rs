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

/// A variable-length container to which Wonderboom appends fields, and its regions option some more.
///
/// Its first offset gives the length of its fixed part, and so tells which fields it has: decoding
/// needs no context. Whether those are the right ones is for the state transition to check.
macro_rules! forked_container {
    (
        $(#[$meta:meta])* pub struct $name:ident<$preset:ident> {
            $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
        }
        $(#[$added_meta:meta])* pub struct $added:ident $(<$added_preset:ident>)? {
            $($(#[$new_meta:meta])* $new:ident: $new_type:ty,)*
        }
        $(#[$option_meta:meta])* pub struct $option:ident {
            $($(#[$extra_meta:meta])* $extra:ident: $extra_type:ty,)*
        }
    ) => {
        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(bound = "")]
        $(#[$meta])*
        pub struct $name<$preset: crate::Preset> {
            $($(#[$field_meta])* pub $field: $type,)*
            /// The fields that the fork appends; `None` under Fulu.
            #[serde(flatten, deserialize_with = "crate::container::appended")]
            pub wonderboom: Option<$added $(<$added_preset>)?>,
        }

        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(bound = "")]
        $(#[$added_meta])*
        pub struct $added $(<$added_preset: crate::Preset>)? {
            $($(#[$new_meta])* pub $new: $new_type,)*
            /// `None` unless the network has `WONDERBOOM_REGIONS`.
            #[serde(flatten, deserialize_with = "crate::container::appended")]
            pub regional: Option<$option>,
        }

        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        $(#[$option_meta])*
        pub struct $option {
            $($(#[$extra_meta])* pub $extra: $extra_type,)*
        }

        impl $(<$added_preset: crate::Preset>)? crate::container::Appended for $added $(<$added_preset>)? {
            const FIELDS: &[&str] = &[$(stringify!($new)),*];
        }

        impl crate::container::Appended for $option {
            const FIELDS: &[&str] = &[$(stringify!($extra)),*];
        }

        impl<$preset: crate::Preset> $name<$preset> {
            pub fn fork_name(&self) -> crate::ForkName {
                if self.wonderboom.is_some() { crate::ForkName::Wonderboom } else { crate::ForkName::Fulu }
            }

            pub fn regional(&self) -> Option<&$option> {
                self.wonderboom.as_ref()?.regional.as_ref()
            }
        }

        impl<$preset: crate::Preset> ssz::Encode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn ssz_bytes_len(&self) -> usize {
                use crate::container::field_len;
                let added = self.wonderboom.iter().flat_map(|added| [$(field_len(&added.$new)),*]);
                let extra = self.regional().into_iter().flat_map(|extra| [$(field_len(&extra.$extra)),*]);
                [$(field_len(&self.$field)),*].into_iter().chain(added).chain(extra).sum()
            }

            fn ssz_append(&self, buf: &mut Vec<u8>) {
                let added = self.wonderboom.iter().flat_map(|_| [$(<$new_type as ssz::Encode>::ssz_fixed_len()),*]);
                let extra = self.regional().into_iter().flat_map(|_| [$(<$extra_type as ssz::Encode>::ssz_fixed_len()),*]);
                let fixed = [$(<$type as ssz::Encode>::ssz_fixed_len()),*].into_iter().chain(added).chain(extra).sum();
                let mut encoder = ssz::SszEncoder::container(buf, fixed);
                $(encoder.append(&self.$field);)*
                if let Some(added) = &self.wonderboom {
                    $(encoder.append(&added.$new);)*
                }
                if let Some(extra) = self.regional() {
                    $(encoder.append(&extra.$extra);)*
                }
                encoder.finalize();
            }
        }

        impl<$preset: crate::Preset> ssz::Decode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn from_ssz_bytes(bytes: &[u8]) -> Result<Self, ssz::DecodeError> {
                let split = |forked: bool, regional: bool| {
                    let mut builder = ssz::SszDecoderBuilder::new(bytes);
                    $(builder.register_type::<$type>()?;)*
                    if forked {
                        $(builder.register_type::<$new_type>()?;)*
                    }
                    if regional {
                        $(builder.register_type::<$extra_type>()?;)*
                    }
                    builder.build().map(|decoder| (decoder, forked, regional))
                };
                let if_longer = |error, regional| match error {
                    ssz::DecodeError::OffsetSkipsVariableBytes(_) => split(true, regional),
                    error => Err(error),
                };
                let (mut decoder, forked, regional) =
                    split(false, false).or_else(|error| if_longer(error, false)).or_else(|error| if_longer(error, true))?;
                Ok(Self {
                    $($field: decoder.decode_next()?,)*
                    wonderboom: match forked {
                        false => None,
                        true => Some($added {
                            $($new: decoder.decode_next()?,)*
                            regional: if regional { Some($option { $($extra: decoder.decode_next()?,)* }) } else { None },
                        }),
                    },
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
                if let Some(extra) = self.regional() {
                    roots.extend([$(extra.$extra.tree_hash_root().0),*]);
                }
                tree_hash::merkle_root(roots.as_flattened(), 0)
            }
        }
    };
}

/// Fields that a container has only after a fork, or with an option.
pub(crate) trait Appended {
    const FIELDS: &[&str];
}

/// `None` only if the first of the fields is missing. Serde's own flattened `Option` is `None` after any
/// error, so a container with a faulty field would pass for one of the fork before.
pub(crate) fn appended<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: Appended + serde::Deserialize<'de>,
{
    let missing =
        |field: &&'static str| <D::Error as serde::de::Error>::missing_field(field).to_string();
    match T::deserialize(deserializer) {
        Err(error) if T::FIELDS.first().map(missing) == Some(error.to_string()) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The bytes that a field adds to its container, its offset included.
pub(crate) fn field_len<T: ssz::Encode>(field: &T) -> usize {
    let offset = if T::is_ssz_fixed_len() {
        0
    } else {
        ssz::BYTES_PER_LENGTH_OFFSET
    };
    field.ssz_bytes_len().saturating_add(offset)
}
