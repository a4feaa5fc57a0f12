//! The macro for containers that are the same in every fork. For the others, see `forked`.

/// Declares structs with public fields, and derives their SSZ, hash tree root and JSON forms.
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
