//! The macros that declare a forked container.

/// Declares a container and its extensions, with their SSZ, hash tree root and JSON forms.
///
/// The first struct is the container. It must have a variable-size field. After each struct's
/// fields, `extensions` lists the structs that may follow them, each as
/// `field: Struct = Added::...`. A fork is an extension of the fork before it, and has a struct
/// even if it adds no field, so that a value knows its fork.
macro_rules! forked_container {
    (
        forks: $fork:ty;
        $(#[$meta:meta])* pub struct $name:ident<$preset:ident> $($rest:tt)*
    ) => {
        field_structs! {
            forks: $fork;
            $(#[$meta])* pub struct $name<$preset> $($rest)*
        }

        impl<$preset: crate::Preset> $name<$preset> {
            /// The fork whose fields this value has.
            pub fn fork_name(&self) -> $fork {
                crate::forked::Fields::latest_fork(self)
                    .unwrap_or(<$fork as crate::forked::Forks>::FIRST)
            }
        }

        impl<$preset: crate::Preset> ssz::Encode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn ssz_bytes_len(&self) -> usize {
                crate::forked::Fields::encoded_len(self)
            }

            fn ssz_append(&self, buf: &mut Vec<u8>) {
                use crate::forked::Fields;
                let mut encoder = ssz::SszEncoder::container(buf, self.fixed_part_len());
                self.append_fields(&mut encoder);
                encoder.finalize();
            }
        }

        /// Infers the fork from the first offset, which works only while the forks' fixed parts
        /// differ in length. Prefer [`ForkedContainer`](crate::ForkedContainer).
        impl<$preset: crate::Preset> ssz::Decode for $name<$preset> {
            fn is_ssz_fixed_len() -> bool {
                false
            }

            fn from_ssz_bytes(bytes: &[u8]) -> Result<Self, ssz::DecodeError> {
                crate::forked::from_ssz_bytes_of_any_fork(bytes)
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
                let mut roots = Vec::new();
                crate::forked::Fields::push_field_roots(self, &mut roots);
                tree_hash::merkle_root(roots.as_flattened(), 0)
            }
        }
    };
}

/// The part of `forked_container!` that declares each struct, and implements `Fields` for it.
macro_rules! field_structs {
    (
        forks: $fork:ty;
        $(
            $(#[$meta:meta])* pub struct $name:ident $(<$preset:ident>)? {
                $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
            } extensions {
                $($(#[$extension_meta:meta])* $extension:ident: $extension_type:ty = $added:expr,)*
            }
        )*
    ) => {$(
        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(bound = "")]
        $(#[$meta])*
        pub struct $name $(<$preset: crate::Preset>)? {
            $($(#[$field_meta])* pub $field: $type,)*
            $(
                $(#[$extension_meta])*
                #[serde(flatten, deserialize_with = "crate::forked::deserialize_extension")]
                pub $extension: Option<$extension_type>,
            )*
        }

        #[allow(unused_mut, unused_variables, reason = "a struct may lack fields or extensions")]
        impl $(<$preset: crate::Preset>)? crate::forked::Fields for $name $(<$preset>)? {
            type Fork = $fork;

            const NAMES: &[&str] = &[$(stringify!($field)),*];

            fn latest_fork(&self) -> Option<$fork> {
                let mut latest = None;
                $(if let Some(extension) = &self.$extension {
                    latest = latest.max($added.fork()).max(extension.latest_fork());
                })*
                latest
            }

            fn fixed_part_len(&self) -> usize {
                let mut len = 0usize;
                $(len = len.saturating_add(<$type as ssz::Encode>::ssz_fixed_len());)*
                $(if let Some(extension) = &self.$extension {
                    len = len.saturating_add(extension.fixed_part_len());
                })*
                len
            }

            fn encoded_len(&self) -> usize {
                let mut len = 0usize;
                $(len = len.saturating_add(crate::forked::field_len(&self.$field));)*
                $(if let Some(extension) = &self.$extension {
                    len = len.saturating_add(extension.encoded_len());
                })*
                len
            }

            fn append_fields(&self, encoder: &mut ssz::SszEncoder<'_>) {
                $(encoder.append(&self.$field);)*
                $(if let Some(extension) = &self.$extension {
                    extension.append_fields(encoder);
                })*
            }

            fn push_field_roots(&self, roots: &mut Vec<[u8; 32]>) {
                $(roots.push(tree_hash::TreeHash::tree_hash_root(&self.$field).0);)*
                $(if let Some(extension) = &self.$extension {
                    extension.push_field_roots(roots);
                })*
            }

            fn register_fields(
                builder: &mut ssz::SszDecoderBuilder<'_>,
                layout: crate::forked::Layout<$fork>,
            ) -> Result<(), ssz::DecodeError> {
                $(builder.register_type::<$type>()?;)*
                $(if layout.has($added) {
                    <$extension_type>::register_fields(builder, layout)?;
                })*
                Ok(())
            }

            fn decode_fields(
                decoder: &mut ssz::SszDecoder<'_>,
                layout: crate::forked::Layout<$fork>,
            ) -> Result<Self, ssz::DecodeError> {
                Ok(Self {
                    $($field: decoder.decode_next()?,)*
                    $($extension: if layout.has($added) {
                        Some(<$extension_type>::decode_fields(decoder, layout)?)
                    } else {
                        None
                    },)*
                })
            }

            fn conform_to(&mut self, layout: crate::forked::Layout<$fork>) -> bool {
                $(if !crate::forked::conform_extension(&mut self.$extension, $added, layout) {
                    return false;
                })*
                true
            }
        }
    )*};
}
